/* What Python calls in our own C code. cffi parses this file too, so it holds declarations only. */

/* A tap is the state that the socket layer keeps for one session. */
struct sc_tap;

struct sc_counters {
    uint64_t sent_packets;
    uint64_t sent_bytes;
    uint64_t sent_data_bytes; /* the payload of NORM_DATA, first transmissions and repairs */
    uint64_t send_calls;
    uint64_t send_errors;
    uint64_t received_packets;
    uint64_t receive_calls;
    uint64_t rejected_packets;
};

/* What has been heard from one remote sender. */
struct sc_meter {
    uint64_t packets;
    uint64_t bytes;
    uint64_t expected; /* how far its sequence numbers have advanced */
    double arrival;    /* when the kernel received packet `sequence` */
    uint16_t sequence;
    uint64_t scattered; /* losses of a single packet after a few that came */
    uint32_t run;       /* packets since the last loss */
};

bool sc_layer_linked(void);
uint64_t sc_siphash(const uint8_t *key, const uint8_t *data, size_t size);
struct sc_tap *sc_tap_open(const void *session, bool batching);
void sc_tap_close(struct sc_tap *tap);
/* Sockets that this thread binds from now on belong to `tap`; NULL ends that. */
void sc_tap_adopt(struct sc_tap *tap);
int sc_tap_doorbell(const struct sc_tap *tap);
void sc_tap_limit(struct sc_tap *tap, uint64_t max_data_size);
bool sc_tap_restrict(struct sc_tap *tap, const uint8_t *key, const uint32_t *nodes, size_t count);
void sc_tap_pace(struct sc_tap *tap, double gather);
bool sc_tap_meter(struct sc_tap *tap, uint32_t node, struct sc_meter *meter);
double sc_tap_sent_at(struct sc_tap *tap, uint16_t sequence);
void sc_tap_counters(struct sc_tap *tap, struct sc_counters *counters);

/* An event with all that Python would otherwise ask for call by call, each time giving up the
 * interpreter lock. `data` is set for a completed data object, and the caller then owns it. */
struct sc_event {
    NormEvent norm;
    uint32_t node;
    int object_type;
    int64_t size;
    char *data;
    uint16_t info_size;
    char info[65535];
};

const void *sc_instance_open(int *poller);
void sc_instance_close(const void *instance, int poller);
bool sc_next_event(const void *instance, uint64_t wanted, struct sc_event *event);

void sc_pool_allow(uint64_t size);
char *sc_pool_take(size_t size);
void sc_pool_release(char *data);
void sc_pool_trim(void);

/* A lane carries short frames past libnorm: see lane.c. A place is an IPv4 address, shifted left
 * by 16 bits, and a port. */
struct sc_lane;

enum { SC_MAX_AWAITED = 64, SC_MAX_FRAME = 1114112, SC_MAX_PROVEN = 8192 };

struct sc_lane_sockets {
    int shared; /* hears the multicast address */
    int own;    /* hears unicast, and confirms */
    int out;    /* sends, and hears confirmations */
    int kick;   /* an eventfd that ends a borrower's wait */
    int inputs; /* an epoll descriptor of the lane's own, for `shared`, `own` and `kick` */
    int poller; /* an epoll descriptor that watches `inputs` while the lane is not borrowed */
};

struct sc_frame {
    const char *data;
    size_t size;
    uint64_t source;
    bool multicast;
    bool proven; /* see proof.h */
};

/* Has the kernel drop the datagrams of a socket that begin with another byte. */
bool sc_accept_only(int fd, uint8_t version);
struct sc_lane *sc_lane_open(const struct sc_lane_sockets *fds, uint32_t node, const uint8_t *key,
                             const uint8_t *proof_key, bool batching);
void sc_lane_close(struct sc_lane *lane);
void sc_lane_free(struct sc_lane *lane);
uint64_t sc_lane_rejected(const struct sc_lane *lane);
void sc_lane_send(struct sc_lane *lane, const char *head, size_t head_size, bool prove,
                  const char *payload, size_t size, size_t packet_size, const uint64_t *places,
                  size_t count);
void sc_lane_expect(struct sc_lane *lane, uint64_t number, const uint32_t *nodes, size_t count);
size_t sc_lane_gather(struct sc_lane *lane, double timeout, uint32_t *missing);
bool sc_lane_read(struct sc_lane *lane, double timeout, bool borrow, struct sc_frame *frame);
bool sc_lane_give_back(struct sc_lane *lane);
void sc_lane_confirm(struct sc_lane *lane, uint32_t to, uint64_t number, uint64_t place);
