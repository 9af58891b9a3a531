/* Names files as an NFS server does.
 *   by_handle save PATH > HANDLE
 *   by_handle open MOUNT < HANDLE   prints a file's contents, or a directory's path */
#define _GNU_SOURCE
#include <assert.h>
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	assert(argc == 3);
	size_t size = sizeof(struct file_handle) + MAX_HANDLE_SZ;
	struct file_handle *handle = calloc(1, size);
	if (!strcmp(argv[1], "save")) {
		int mount;
		handle->handle_bytes = MAX_HANDLE_SZ;
		if (name_to_handle_at(AT_FDCWD, argv[2], handle, &mount, 0))
			err(1, "name_to_handle_at");
		return fwrite(handle, size, 1, stdout) != 1;
	}

	assert(fread(handle, size, 1, stdin) == 1);
	int fd = open_by_handle_at(open(argv[2], O_RDONLY), handle, O_RDONLY);
	if (fd < 0)
		err(1, "open_by_handle_at");
	char text[4096] = "";
	if (fchdir(fd) == 0)
		assert(getcwd(text, sizeof text));
	else
		assert(read(fd, text, sizeof text - 1) >= 0);
	return fputs(text, stdout) < 0;
}
