"""What outlives a step: the session, changed closures, the checkpoint and the summary."""
