/* For LD_PRELOAD: files below $NO_LOCKS cannot be locked, as on Lustre without its flock option. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int refused(int file) {
    char link[32], path[4096] = "", *root = getenv("NO_LOCKS");
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (!root || readlink(link, path, sizeof path - 1) < 0 || strncmp(path, root, strlen(root)))
        return 0;
    errno = ENOSYS;
    return 1;
}

int flock(int file, int operation) {
    return refused(file) ? -1 : ((int (*)(int, int))dlsym(RTLD_NEXT, "flock"))(file, operation);
}

int fcntl(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    switch (command) {
    case F_GETLK: case F_SETLK: case F_SETLKW: case F_OFD_GETLK: case F_OFD_SETLK: case F_OFD_SETLKW:
        if (refused(file)) return -1;
    }
    return ((int (*)(int, int, ...))dlsym(RTLD_NEXT, "fcntl"))(file, command, argument);
}

int fcntl64(int, int, ...) __attribute__((alias("fcntl")));
