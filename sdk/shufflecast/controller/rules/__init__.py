"""Who is in which group, and whose turn it is. No I/O, no threads, and the time is an argument."""
