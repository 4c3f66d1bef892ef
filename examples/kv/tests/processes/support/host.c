// Preloaded into a test's processes, to give them a machine that the test controls through files in
// the folder $TEST_HOST. host.rs says what each file does.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <errno.h>
#include <limits.h>
#include <netdb.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static FILE *open_setting(const char *name) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("TEST_HOST"), name);
    return fopen(path, "re");
}

static int read_setting(const char *name, char value[PATH_MAX]) {
    int error = errno;
    FILE *file = open_setting(name);
    int found = file && fgets(value, PATH_MAX, file);
    if (file) fclose(file);
    errno = error;
    return found;
}

// Whether the setting holds a part of the open file's path. A node's own log is never meant.
static int applies(const char *name, int fd) {
    char part[PATH_MAX], link[64], target[PATH_MAX] = {0};
    if (fd <= STDERR_FILENO || !read_setting(name, part)) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, target, sizeof target - 1) > 0 && strstr(target, part);
}

ssize_t write(int fd, const void *bytes, size_t size) {
    if (!applies("full", fd)) return syscall(SYS_write, fd, bytes, size);
    // A disk that fills up takes part of a write before it refuses the rest.
    if (size > 100) return syscall(SYS_write, fd, bytes, size / 2);
    errno = ENOSPC;
    return -1;
}

int fdatasync(int fd) {
    char size[PATH_MAX];
    while (read_setting("hang-past", size) && lseek(fd, 0, SEEK_CUR) > atol(size)) usleep(10000);
    return syscall(SYS_fdatasync, fd);
}

__attribute__((destructor)) static void at_exit(void) {
    char unused[PATH_MAX];
    if (read_setting("abort-at-exit", unused)) abort();
}

int linkat(int from_folder, const char *from, int to_folder, const char *to, int flags) {
    char error[PATH_MAX];
    if (!read_setting("link-error", error))
        return syscall(SYS_linkat, from_folder, from, to_folder, to, flags);
    errno = atoi(error);
    return -1;
}

int link(const char *from, const char *to) {
    const int current_folder = -100;
    return linkat(current_folder, from, current_folder, to, 0);
}

// No name ever reaches the machine's resolver.
int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **found) {
    __typeof__(getaddrinfo) *parse = dlsym(RTLD_NEXT, "getaddrinfo");
    struct addrinfo numeric = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM};
    if (parse(name, port, &numeric, found) == 0) return 0;

    char text[PATH_MAX], known[256], address[64];
    if (read_setting("lookup-millis", text)) usleep(atoi(text) * 1000);
    size_t length = strlen(name);
    if (length > 0 && name[length - 1] == '.') length--;
    FILE *names = open_setting("names");
    struct addrinfo **next = found;
    while (names && fscanf(names, "%255s %63s", known, address) == 2) {
        int matches = strlen(known) == length && strncmp(known, name, length) == 0;
        if (matches && parse(address, port, &numeric, next) == 0) next = &(*next)->ai_next;
    }
    if (names) fclose(names);
    return next == found ? EAI_NONAME : 0;
}

// In a container, "every address" is the one that it was given.
int bind(int fd, const struct sockaddr *address, socklen_t size) {
    const char *own = getenv("TEST_HOST_IP");
    if (!own || address->sa_family != AF_INET) return syscall(SYS_bind, fd, address, size);
    struct sockaddr_in narrowed = *(const struct sockaddr_in *)address;
    if (narrowed.sin_addr.s_addr == INADDR_ANY) inet_pton(AF_INET, own, &narrowed.sin_addr);
    return syscall(SYS_bind, fd, &narrowed, sizeof narrowed);
}

static const char *redirect(const char *path, char moved[PATH_MAX]) {
    if (strcmp(path, "/proc/self/cgroup") && strncmp(path, "/sys/fs/cgroup", 14)) return path;
    snprintf(moved, PATH_MAX, "%s%s", getenv("TEST_HOST"), path);
    return moved;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    char moved[PATH_MAX];
    int (*real)(const char *, int, ...) = dlsym(RTLD_NEXT, "open64");
    return real(redirect(path, moved), flags, mode);
}

int statx(int folder, const char *path, int flags, unsigned mask, void *found) {
    char moved[PATH_MAX];
    return syscall(SYS_statx, folder, path ? redirect(path, moved) : path, flags, mask, found);
}
