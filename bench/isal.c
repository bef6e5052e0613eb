/* ISA-L's multiply-add, on the buffer size that protocol/benches/coding.rs uses. */
#include <isa-l.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { PACKET_BYTES = 32 << 10 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(void) {
    static unsigned char source[PACKET_BYTES], target[PACKET_BYTES], tables[256][32];
    for (int i = 0; i < PACKET_BYTES; i++) source[i] = rand();
    for (int weight = 0; weight < 256; weight++) gf_vect_mul_init(weight, tables[weight]);
    double start = now(), bytes = 0;
    while (now() - start < 1) {
        for (int weight = 2; weight < 256; weight++) {
            gf_vect_mad(PACKET_BYTES, 1, 0, tables[weight], source, target);
            bytes += PACKET_BYTES;
        }
    }
    printf("multiply-add, ISA-L            %6.2f GB/s\n", bytes / (now() - start) / 1e9);
}
