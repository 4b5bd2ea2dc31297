/* A Modbus TCP server on loopback, built on libmodbus, whose memory a test sets through stdin.
 *
 * Commands, one to a line: "coil A V", "holding A V", "float A V", "bad A V" (refuse to read that
 * register), "refuse 0 V" (all writes) and "delay 0 MS" (the next write).
 * It prints "ready", and then each write that lands. Argument 2 is 1 for the low word first. */
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <signal.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <unistd.h>

static modbus_mapping_t *memory;
static int low_first, refuses, delay_ms, bad[64];

static void obey(const char *line)
{
    char word[16];
    int address;
    float value;
    uint32_t bits;
    if (sscanf(line, "%15s %d %f", word, &address, &value) != 3) return;
    memcpy(&bits, &value, 4);
    if (!strcmp(word, "coil")) memory->tab_bits[address] = value != 0;
    if (!strcmp(word, "holding")) memory->tab_registers[address] = (uint16_t)(int)value;
    if (!strcmp(word, "bad")) bad[address] = (int)value;
    if (!strcmp(word, "refuse")) refuses = (int)value;
    if (!strcmp(word, "delay")) delay_ms = (int)value;
    if (!strcmp(word, "float")) {
        memory->tab_registers[address + low_first] = bits >> 16;
        memory->tab_registers[address + !low_first] = bits & 0xffff;
    }
}

static void answer(modbus_t *server, const uint8_t *query, int length)
{
    const int function = query[7], address = query[8] << 8 | query[9], is_write = function > 4;
    const uint16_t *registers = memory->tab_registers + address;
    if (is_write ? refuses : function == 3 && address < 64 && bad[address]) {
        modbus_reply_exception(server, query, MODBUS_EXCEPTION_SLAVE_OR_SERVER_FAILURE);
        return;
    }
    if (is_write && delay_ms) usleep(1000 * delay_ms), delay_ms = 0;
    modbus_reply(server, query, length, memory);
    if (!is_write || address > 62) return;
    if (function == 5) {
        printf("coil %d %d\n", address, memory->tab_bits[address]);
    } else if (query[11] == 2) {
        const uint32_t bits = (uint32_t)registers[low_first] << 16 | registers[!low_first];
        float value;
        memcpy(&value, &bits, 4);
        printf("float %d %.9g\n", address, value);
    } else {
        printf("holding %d %d\n", address, (int16_t)registers[0]);
    }
}

int main(int count, char **arguments)
{
    modbus_t *server = modbus_new_tcp("127.0.0.1", atoi(arguments[1]));
    const int listener = modbus_tcp_listen(server, 8);
    char line[128];
    fd_set open;
    if (count != 3 || listener < 0) return 1;
    low_first = atoi(arguments[2]);
    memory = modbus_mapping_new(64, 0, 64, 0);
    signal(SIGPIPE, SIG_IGN);
    setvbuf(stdin, NULL, _IONBF, 0);
    setvbuf(stdout, NULL, _IOLBF, 0);
    FD_ZERO(&open);
    FD_SET(0, &open);
    FD_SET(listener, &open);
    puts("ready");
    for (;;) {
        fd_set waiting = open;
        uint8_t query[MODBUS_TCP_MAX_ADU_LENGTH];
        select(64, &waiting, NULL, NULL, NULL);
        if (FD_ISSET(0, &waiting)) {
            if (!fgets(line, sizeof line, stdin)) return 0;
            obey(line);
            continue;
        }
        for (int socket = 1; socket < 64; socket++) {
            if (!FD_ISSET(socket, &waiting)) continue;
            if (socket == listener) {
                const int client = accept(listener, NULL, NULL);
                if (client >= 0) FD_SET(client, &open);
                continue;
            }
            modbus_set_socket(server, socket);
            const int length = modbus_receive(server, query);
            if (length > 0) answer(server, query, length);
            if (length < 0) close(socket), FD_CLR(socket, &open);
        }
    }
}
