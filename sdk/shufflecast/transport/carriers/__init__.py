"""The transport's sockets. Each module carries frames one way, and decides nothing."""
