"""From sampled snapshots to the expected global cost of a plan."""
