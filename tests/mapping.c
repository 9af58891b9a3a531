/* Runs steps on one file, and prints the result of each step that has one. The steps are:
 *   r, w, rw    open another descriptor, which the following steps use
 *   tmp         make a nameless file of 1 MiB in the file's directory, and use that
 *   link        give that the file's name
 *   rename=TO   rename the file; exchange=TO swaps it with TO
 *   shared      map the whole file; private does the same with MAP_PRIVATE
 *   put=C       write the character C at the start of the file
 *   fill=C      fill the mapping with C
 *   get, peek   print the first byte, by read or from the mapping
 *   unmap, close, fsync, syncfs, msync, pause
 *   nobody      become that user, and keep the descriptors
 *   !COMMAND    run a shell command */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define IS(name) (!strcmp(step, name))
#define STARTS(prefix) (!strncmp(step, prefix, strlen(prefix)))

int main(int argc, char **argv)
{
	int fd = -1;
	char *map = NULL, byte;
	off_t size = 0;
	setbuf(stdout, NULL);
	for (int n = 2; n < argc; n++) {
		char *step = argv[n];
		long result = 0;
		if (IS("r") || IS("w") || IS("rw")) {
			result = fd = open(argv[1], IS("r") ? O_RDONLY : IS("w") ? O_WRONLY : O_RDWR);
		} else if (IS("tmp")) {
			fd = open(dirname(strdup(argv[1])), O_TMPFILE | O_RDWR, 0644);
			result = ftruncate(fd, 1 << 20);
		} else if (IS("link")) {
			char path[32];
			snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
			result = linkat(AT_FDCWD, path, AT_FDCWD, argv[1], AT_SYMLINK_FOLLOW);
		} else if (STARTS("rename=")) {
			result = rename(argv[1], step + 7);
		} else if (STARTS("exchange=")) {
			result = renameat2(AT_FDCWD, step + 9, AT_FDCWD, argv[1], RENAME_EXCHANGE);
		} else if (IS("shared") || IS("private")) {
			int writes = (fcntl(fd, F_GETFL) & O_ACCMODE) == O_RDWR ? PROT_WRITE : 0;
			size = lseek(fd, 0, SEEK_END);
			map = mmap(NULL, size, PROT_READ | writes, IS("shared") ? MAP_SHARED : MAP_PRIVATE, fd, 0);
			result = map == MAP_FAILED ? -1 : 0;
		} else if (STARTS("put=")) {
			result = pwrite(fd, step + 4, 1, 0);
		} else if (STARTS("fill=")) {
			memset(map, step[5], size);
		} else if (IS("get")) {
			if ((result = pread(fd, &byte, 1, 0)) == 1)
				printf("%c ", byte);
		} else if (IS("peek")) {
			printf("%c ", *(volatile char *)map);
		} else if (IS("unmap")) {
			result = munmap(map, size);
		} else if (IS("close")) {
			result = close(fd);
		} else if (IS("fsync")) {
			result = fsync(fd);
		} else if (IS("syncfs")) {
			result = syncfs(fd);
		} else if (IS("pause")) {
			pause();
		} else if (IS("nobody")) {
			result = setuid(65534);
		} else if (IS("msync")) {
			result = msync(map, size, MS_SYNC);
		} else {
			assert(STARTS("!") && system(step + 1) == 0);
		}
		if (result < 0)
			printf("%s:%s ", step, strerrorname_np(errno));
	}
	return 0;
}
