// Preloaded into each node. While the file $HUNG_DISK exists, no sync returns. Each sync that waits
// adds a byte to that file, to show that the fault took effect.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static void wait_for_disk(void) {
    const char *trigger = getenv("HUNG_DISK");
    int file = open(trigger, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (file < 0) return;
    syscall(SYS_write, file, ".", 1);
    close(file);
    while (access(trigger, F_OK) == 0) usleep(5000);
}

int fsync(int file) {
    wait_for_disk();
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) {
    wait_for_disk();
    return syscall(SYS_fdatasync, file);
}
