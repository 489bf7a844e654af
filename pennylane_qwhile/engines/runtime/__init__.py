"""What the engines run on: processes, executors, memory, and the means of compiled code."""
