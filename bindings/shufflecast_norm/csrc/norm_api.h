/* The part of libnorm 1.5.9 that the binding calls. libnorm's own header is not valid C.
 * cffi parses this file too, so it holds declarations only. */

typedef struct {
    int type;
    const void *session;
    const void *sender;
    const void *object;
} NormEvent;

const void *NormCreateInstance(bool priority_boost);
void NormDestroyInstance(const void *instance);
bool NormSetCacheDirectory(const void *instance, const char *path);
bool NormGetNextEvent(const void *instance, NormEvent *event, bool wait);
int NormGetDescriptor(const void *instance);
void NormSetAllocationFunctions(const void *instance, char *(*allocate)(size_t),
                                void (*release)(char *));

const void *NormCreateSession(const void *instance, const char *address, uint16_t port,
                              uint32_t node_id);
void NormDestroySession(const void *session);
bool NormSetTxPort(const void *session, uint16_t port, bool reuse, const char *bind_address);
void NormSetRxPortReuse(const void *session, bool reuse, const char *bind_address,
                        const char *sender_address, uint16_t sender_port);
bool NormSetMulticastInterface(const void *session, const char *name);
bool NormSetTTL(const void *session, unsigned char ttl);
bool NormSetMulticastLoopback(const void *session, bool loopback);
uint32_t NormCountCompletedObjects(const void *session);

bool NormStartSender(const void *session, uint16_t instance_id, uint32_t buffer_space,
                     uint16_t segment_size, uint16_t block_size, uint16_t parity, uint8_t fec_id);
void NormStopSender(const void *session);
void NormSetTxRate(const void *session, double bits_per_second);
double NormGetTxRate(const void *session);
void NormSetTxRateBounds(const void *session, double lowest, double highest);
bool NormSetTxSocketBuffer(const void *session, unsigned int size);
void NormSetFlowControl(const void *session, double factor);
void NormSetCongestionControl(const void *session, bool enable, bool adjust_rate);
void NormSetTxCacheBounds(const void *session, int64_t size, uint32_t fewest, uint32_t most);
void NormSetGrttEstimate(const void *session, double seconds);
void NormSetGrttMax(const void *session, double seconds);
void NormSetGrttProbingMode(const void *session, int mode);
void NormSetBackoffFactor(const void *session, double factor);
const void *NormDataEnqueue(const void *session, const char *data, uint32_t size,
                            const char *info, unsigned int info_size);
const void *NormFileEnqueue(const void *session, const char *path, const char *info,
                            unsigned int info_size);
const void *NormStreamOpen(const void *session, uint32_t buffer_size, const char *info,
                           unsigned int info_size);
void NormStreamClose(const void *stream, bool graceful);
unsigned int NormStreamWrite(const void *stream, const char *data, unsigned int size);
void NormStreamFlush(const void *stream, bool end_of_message, int mode);
bool NormSetWatermarkEx(const void *session, const void *object, const char *data,
                        unsigned int size, bool override_flush);
bool NormAddAckingNode(const void *session, uint32_t node_id);
void NormRemoveAckingNode(const void *session, uint32_t node_id);
int NormGetAckingStatus(const void *session, uint32_t node_id);

bool NormStartReceiver(const void *session, uint32_t buffer_space);
bool NormSetRxSocketBuffer(const void *session, unsigned int size);
void NormSetDefaultUnicastNack(const void *session, bool unicast);
void NormSetDefaultSyncPolicy(const void *session, int policy);
bool NormStreamRead(const void *stream, char *data, unsigned int *size);

int NormObjectGetType(const void *object);
uint16_t NormObjectGetInfo(const void *object, char *info, uint16_t capacity);
int64_t NormObjectGetSize(const void *object);
void NormObjectCancel(const void *object);
void NormObjectRetain(const void *object);
void NormObjectRelease(const void *object);
bool NormFileGetName(const void *file, char *path, unsigned int capacity);
const char *NormDataAccessData(const void *object);
char *NormDataDetachData(const void *object);

uint32_t NormNodeGetId(const void *node);
void NormNodeFreeBuffers(const void *node);
void NormNodeDelete(const void *node);
