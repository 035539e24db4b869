// A peer on the system's shared libnorm, with none of our code: `send FILE` or `recv FILE`.
#include <normApi.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <iterator>
#include <string>

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    const std::string mode = argv[1];
    alarm(60);
    NormInstanceHandle instance = NormCreateInstance();
    NormSessionHandle session = NormCreateSession(instance, argv[3], atoi(argv[4]), 99);
    NormSetMulticastInterface(session, "lo");
    NormSetMulticastLoopback(session, true);
    NormSetRxPortReuse(session, true, argv[3]);
    std::string data;
    if (mode == "send") {
        std::ifstream in(argv[2], std::ios::binary);
        data.assign(std::istreambuf_iterator<char>(in), {});
        NormSetTxRate(session, 100e6);
        NormSetGrttEstimate(session, 0.005);
        NormSetTxRobustFactor(session, -1);
        if (!NormStartSender(session, 7, 1 << 22, 1400, 64, 4)) return 1;
        NormDataEnqueue(session, data.data(), data.size(), "plain", 5);
    } else {
        NormSetDefaultSyncPolicy(session, NORM_SYNC_ALL);
        NormSetDefaultUnicastNack(session, true);
        if (!NormStartReceiver(session, 1 << 22)) return 1;
        NormSetRxSocketBuffer(session, 1 << 22);
    }
    puts("ready");
    fflush(stdout);
    for (NormEvent event; NormGetNextEvent(instance, &event);) {
        if (event.type != NORM_RX_OBJECT_COMPLETED) continue;
        std::ofstream(argv[2], std::ios::binary)
            .write(NormDataAccessData(event.object), NormObjectGetSize(event.object));
        return 0;
    }
    return 1;
}
