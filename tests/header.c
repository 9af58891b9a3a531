/* Uses the group, token and splice ioctls as include/cmfs.h declares them. */
#include <assert.h>
#include <cmfs.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <unistd.h>

int main(void)
{
	int a = open("a", O_RDWR | O_CREAT, 0644), b = open("b", O_RDWR | O_CREAT, 0644);
	assert(write(a, "hello", 5) == 5 && write(b, "ABBA", 4) == 4);

	struct cmfs_group group = { .count = 2 };
	assert(ioctl(a, CMFS_IOC_TOKEN, &group.members[0].token) == 0);
	assert(ioctl(b, CMFS_IOC_TOKEN, &group.members[1].token) == 0);
	group.members[0].reserve.rate = 1000;
	group.members[1].reserve.rate = 90000000000;
	assert(ioctl(a, CMFS_IOC_GROUP, &group) == -1 && errno == EBUSY);
	assert(group.members[0].reserve.reserved[CMFS_SHORTAGE] == CMFS_SHORT_OF_DISK_TIME);
	group.members[1].reserve.rate = 2000;
	group.members[1].reserve.flags = 8;
	assert(ioctl(a, CMFS_IOC_GROUP, &group) == -1 && errno == EINVAL);
	group.members[1].reserve.flags = CMFS_RESERVE_PREDICTIVE;
	assert(ioctl(a, CMFS_IOC_GROUP, &group) == 0);

	struct cmfs_session session;
	assert(ioctl(b, CMFS_IOC_QUERY, &session) == 0 && session.id == group.members[1].reserve.id);
	assert(session.rate == 2000 && session.running && session.flags == CMFS_RESERVE_PREDICTIVE);

	struct cmfs_splice splice = { .count = 1 };
	splice.replacements[0] = (struct cmfs_replacement){
		.offset = 2, .remove = 2, .source = group.members[1].token, .source_offset = 1, .length = 2
	};
	assert(ioctl(a, CMFS_IOC_SPLICE, &splice) == -1 && errno == EBUSY);
	assert(ioctl(a, CMFS_IOC_RELEASE) == 0 && ioctl(a, CMFS_IOC_SPLICE, &splice) == 0);
	splice.count = CMFS_MAX_REPLACEMENTS + 1;
	assert(ioctl(a, CMFS_IOC_SPLICE, &splice) == -1 && errno == EINVAL);
	assert(ioctl(a, _IO(0xC9, 99)) == -1 && errno == ENOTTY);
	return 0;
}
