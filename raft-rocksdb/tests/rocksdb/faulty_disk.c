// Preloaded into a test's child process. While $FAULTS/sync or $FAULTS/full exists, syncs or writes
// of files below $FAULTS/data fail.
#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(int fd, const char *fault, int error) {
    char path[PATH_MAX], target[PATH_MAX] = {0};
    const char *root = getenv("FAULTS");
    snprintf(path, sizeof path, "%s/%s", root, fault);
    if (access(path, F_OK) != 0) return 0;
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    if (readlink(path, target, sizeof target - 1) < 0) return 0;
    snprintf(path, sizeof path, "%s/data", root);
    if (strncmp(target, path, strlen(path)) != 0) return 0;
    errno = error;
    return 1;
}

int fsync(int fd) { return fails(fd, "sync", EIO) ? -1 : syscall(SYS_fsync, fd); }

int fdatasync(int fd) { return fails(fd, "sync", EIO) ? -1 : syscall(SYS_fdatasync, fd); }

ssize_t write(int fd, const void *bytes, size_t size) {
    if (!fails(fd, "full", ENOSPC)) return syscall(SYS_write, fd, bytes, size);
    // A disk that fills up takes part of a write before it refuses the rest.
    return size > 100 ? syscall(SYS_write, fd, bytes, size / 2) : -1;
}
