"""The subspaces Z(a): their bases, projections onto them, and local models of the cost."""
