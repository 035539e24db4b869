"""The transport's decisions. Nothing here has a socket, a thread or a clock: time is a number."""
