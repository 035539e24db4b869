"""A member's side of the controller: the protocol's terms, a client, and the lease it keeps."""
