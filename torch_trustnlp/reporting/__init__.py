"""Progress displays and plots. They read records and nothing else."""
