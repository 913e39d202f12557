"""The stages that the solve loop calls. Each offers what it finds to the job's progress."""
