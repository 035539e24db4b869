"""The HTTP interface: connections, the guard before the routes, the routes and their bodies."""
