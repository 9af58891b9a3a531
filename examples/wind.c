/* Winds through FILE: copies LENGTH bytes out of every STEP to standard output, ten times a second.
 * A negative STEP goes backwards from the end.
 *
 *   cc -Iinclude examples/wind.c -o wind && ./wind film.ts 188000 -1880000 >pieces
 */
#include <cmfs.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define STEPS_A_SECOND 10

static int fail(const char *what)
{
	perror(what);
	return 1;
}

/* 0, which cmfs refuses, for anything but a whole number. */
static long long number(const char *text)
{
	char *end;
	long long value = strtoll(text, &end, 10);
	return *end ? 0 : value;
}

int main(int argc, char **argv)
{
	if (argc != 4) {
		fprintf(stderr, "usage: %s FILE LENGTH STEP\n", argv[0]);
		return 2;
	}
	int fd = open(argv[1], O_RDONLY);
	if (fd < 0)
		return fail(argv[1]);
	off_t size = lseek(fd, 0, SEEK_END);

	static struct cmfs_itinerary way;
	way.length = number(argv[2]);
	way.step = number(argv[3]);
	way.reserve.offset = way.step < 0 ? size - way.length : 0;
	way.reserve.rate = way.length * STEPS_A_SECOND;
	if (ioctl(fd, CMFS_IOC_ITINERARY, &way) < 0)
		return fail("itinerary (is the file on cmfs?)");

	char *piece = malloc(way.length);
	for (off_t at = way.reserve.offset; at >= 0 && at < size; at += way.step) {
		ssize_t got = piece ? pread(fd, piece, way.length, at) : -1;
		if (got < 0)
			return fail("read");
		if (fwrite(piece, 1, (size_t)got, stdout) != (size_t)got)
			return fail("write");
		usleep(1000000 / STEPS_A_SECOND);
	}

	struct cmfs_session session;
	if (ioctl(fd, CMFS_IOC_QUERY, &session) < 0)
		return fail("query");
	fprintf(stderr, "%llu missed deadlines\n", (unsigned long long)session.missed_deadlines);
	return 0;
}
