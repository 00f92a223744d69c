"""The two analysis levels, and the processes, CPUs and memory that they run on."""
