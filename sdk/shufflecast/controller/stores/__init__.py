"""Where the controller's records are kept: nowhere, in an SQLite file, or in etcd."""
