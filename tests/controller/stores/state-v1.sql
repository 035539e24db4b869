-- A state file of format 1. Every later release must open it.
PRAGMA application_id = 1397245507;
CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO records VALUES ('format', '1');
INSERT INTO records VALUES ('fabric', '{"failed_relays": []}');
INSERT INTO records VALUES ('group/weights', '{"address": "239.193.4.5",
  "key": "1111111111111111111111111111111111111111111111111111111111111111",
  "ticket_secret": "2222222222222222222222222222222222222222222222222222222222222222",
  "version": 4, "last_id": 2, "expired": [2]}');
INSERT INTO records VALUES ('member/weights/1', '{"member": {"id": 1, "label": "node1:77",
  "address": "10.0.0.1", "control_port": 40001, "datagram_port": 40002, "mtu": 1500,
  "encrypt": false, "multicast_source": true}, "nonce": "33333333333333333333333333333333"}');
