"""Study, plan and result files, and the importers."""
