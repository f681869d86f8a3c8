"""Cut the work into seeded batches, run them on threads or an executor, and keep their progress."""
