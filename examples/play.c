/* Copies FILE to standard output through a reserved stream.
 *
 *   cc -Iinclude examples/play.c -o play && ./play film.ts 3125000 | mpv -
 */
#include <cmfs.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

static int fail(const char *what)
{
	perror(what);
	return 1;
}

int main(int argc, char **argv)
{
	if (argc != 3) {
		fprintf(stderr, "usage: %s FILE BYTES_PER_SECOND\n", argv[0]);
		return 2;
	}
	int fd = open(argv[1], O_RDONLY);
	if (fd < 0)
		return fail(argv[1]);

	struct cmfs_reserve ask = { .rate = strtoull(argv[2], NULL, 10) };
	if (ioctl(fd, CMFS_IOC_RESERVE, &ask) < 0) {
		if (errno != EBUSY)
			return fail("reserve");
		fprintf(stderr, "refused; %llu bytes per second would fit\n",
			(unsigned long long)ask.reserved[CMFS_RATE_THAT_FITS]);
		return 1;
	}

	static char chunk[65536];
	ssize_t got;
	while ((got = read(fd, chunk, sizeof chunk)) > 0)
		if (fwrite(chunk, 1, (size_t)got, stdout) != (size_t)got)
			return fail("write");
	if (got < 0)
		return fail("read");

	struct cmfs_session session;
	if (ioctl(fd, CMFS_IOC_QUERY, &session) < 0)
		return fail("query");
	fprintf(stderr, "%llu bytes, %llu missed deadlines\n", (unsigned long long)session.moved_bytes,
		(unsigned long long)session.missed_deadlines);
	return ioctl(fd, CMFS_IOC_RELEASE) < 0 ? fail("release") : 0;
}
