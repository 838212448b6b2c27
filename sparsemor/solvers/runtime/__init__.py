"""The resources of a job: its memory, its threads, its executor and its MPI ranks."""
