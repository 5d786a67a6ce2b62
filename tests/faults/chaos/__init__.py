"""`make chaos`: users on two replicas of everything, a schedule of faults, and an audit."""
