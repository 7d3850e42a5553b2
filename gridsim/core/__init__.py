"""What every layer needs: errors, estimates, random streams, compilation and workers."""
