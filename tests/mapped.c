/* Copies a reserved file to standard output with sendfile or mmap, and reports on standard error
 * how many bytes its session moved. */
#include <assert.h>
#include <cmfs.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	assert(argc == 3);
	int fd = open(argv[2], O_RDONLY);
	off_t size = lseek(fd, 0, SEEK_END), at = 0;
	struct cmfs_reserve ask = { .rate = 12000000 };
	assert(ioctl(fd, CMFS_IOC_RESERVE, &ask) == 0);

	char *map = strcmp(argv[1], "mmap") ? NULL : mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
	assert(map != MAP_FAILED);
	while (at < size) {
		size_t len = size - at < 120000 ? size - at : 120000;
		if (map) {
			assert(write(1, map + at, len) == (ssize_t)len);
			at += len;
		} else {
			assert(sendfile(1, fd, &at, len) > 0);
		}
		usleep(10000);
	}

	struct cmfs_session session;
	assert(ioctl(fd, CMFS_IOC_QUERY, &session) == 0 && session.missed_deadlines == 0);
	fprintf(stderr, "%llu\n", (unsigned long long)session.moved_bytes);
	return 0;
}
