/* copy_range SOURCE TARGET: one copy_file_range to the target's start, with no truncation before. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	return argc != 3 || copy_file_range(open(argv[1], O_RDONLY), NULL, open(argv[2], O_WRONLY), NULL, 4096, 0) <= 0;
}
