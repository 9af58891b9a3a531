/* control PATH JSON: sends a command as cmfs's tools do, but with no permit, and prints the answer. */
#include <assert.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

static struct {
	uint32_t len, more;
	char bytes[16000];
} control;

int main(int argc, char **argv)
{
	assert(argc == 3);
	control.len = snprintf(control.bytes, sizeof control.bytes, "%s", argv[2]);
	assert(ioctl(open(argv[1], O_RDONLY), _IOWR(0xC9, 0x80, control), &control) == 0);
	return fwrite(control.bytes, control.len, 1, stdout) != 1;
}
