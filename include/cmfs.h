/* The ioctls of cmfs. docs/programming.md explains them. */
#ifndef CMFS_H
#define CMFS_H

#include <linux/ioctl.h>
#include <linux/types.h>

struct cmfs_reserve {
	__u64 rate;        /* in: bytes per second; 0 only with CMFS_RESERVE_PROBED */
	__u64 offset;      /* in: where the stream starts */
	__u32 cushion_ms;  /* in: how far the client may run ahead of its clock; 0 = default */
	__u32 flags;       /* in: CMFS_RESERVE_* */
	__u64 id;          /* out */
	__u64 reserved[4]; /* see the indices below */
};

#define CMFS_RESERVE_WRITE      1
#define CMFS_RESERVE_PREDICTIVE 2 /* admit on measured times; a share of the data may be late */
#define CMFS_RESERVE_PROBED     4 /* with rate 0: what `cmfs probe` found that the file needs */
#define CMFS_RESERVE_TIMED      8 /* it ends by itself, so it may run until a booking begins */

/* Indices into cmfs_reserve.reserved */
#define CMFS_TOLERANCE_PPM  0 /* in: a predictive stream's tolerated late share; 0 = 1% */
#define CMFS_SHORTAGE       1 /* out, with EBUSY: CMFS_SHORT_OF_* */
#define CMFS_RATE_THAT_FITS 2 /* out, with EBUSY: bytes per second */
#define CMFS_DURATION_MS    3 /* in: with CMFS_RESERVE_TIMED, how long it lasts; otherwise 0 */

#define CMFS_SHORT_OF_DISK_TIME 1
#define CMFS_SHORT_OF_MEMORY    2
#define CMFS_SHORT_OF_SPACE     3
#define CMFS_SHORT_OF_QUOTA     4

struct cmfs_session {
	__u64 id;
	__u64 rate;
	__u64 cushion_bytes;
	__u64 buffered_bytes;   /* what the client can move now without waiting */
	__s64 workahead_us;     /* INT64_MAX once a reader has the rest of its file */
	__u64 moved_bytes;
	__u64 late_bytes;
	__u64 missed_deadlines;
	__u64 worst_delay_us;
	__u64 start_bound_us;   /* the longest that a seek takes */
	__u32 flags;            /* CMFS_RESERVE_WRITE, CMFS_RESERVE_PREDICTIVE */
	__u32 running;          /* 0 while it starts, or starts again after a seek */
	__u64 reserved[5];
};

struct cmfs_member {
	__u64 token;  /* from CMFS_IOC_TOKEN on the member's descriptor */
	__u64 lag_ms; /* how long after the call's return it begins */
	struct cmfs_reserve reserve;
};

#define CMFS_MAX_GROUP 128

struct cmfs_group {
	__u32 count;
	__u32 flags; /* 0 */
	struct cmfs_member members[CMFS_MAX_GROUP];
};

struct cmfs_range {
	__u64 offset;
	__u64 length;
	__u64 time_us; /* when it is read, from the itinerary's start; never less than the one before */
};

#define CMFS_MAX_RANGES 512

#define CMFS_ITINERARY_LOOP 1 /* it begins again at its end */
#define CMFS_ITINERARY_MORE 2 /* the next call goes on with this list; only the last one reserves */

/* A stride or a list; the fields of the other are 0. */
struct cmfs_itinerary {
	struct cmfs_reserve reserve; /* a stride's first offset, and the rate of the bytes that it reads */
	__u64 length;      /* a stride reads so many bytes at each step */
	__s64 step;        /* from the start of one to that of the next; negative for backwards */
	__u64 duration_us; /* when a list ends, or begins again */
	__u32 count;       /* of its ranges in this call */
	__u32 flags;       /* CMFS_ITINERARY_* */
	struct cmfs_range ranges[CMFS_MAX_RANGES];
};

/* Replaces `remove` bytes at `offset` with `length` bytes of a source. Offsets are those from
 * before the edit, in ascending order. */
struct cmfs_replacement {
	__u64 offset;
	__u64 remove;
	__u64 source; /* token of a descriptor that is open for reading; unused if length is 0 */
	__u64 source_offset;
	__u64 length;
};

#define CMFS_MAX_REPLACEMENTS 256

/* EINPROGRESS: the edit was made, and is durable once an fsync succeeds. Do not repeat it.
 * After any other error the file is unchanged. */
struct cmfs_splice {
	__u32 count;
	__u32 flags; /* 0 */
	struct cmfs_replacement replacements[CMFS_MAX_REPLACEMENTS];
};

#define CMFS_IOC_RESERVE _IOWR(0xC9, 1, struct cmfs_reserve)
#define CMFS_IOC_RELEASE _IO(0xC9, 2)
#define CMFS_IOC_QUERY   _IOR(0xC9, 3, struct cmfs_session)
#define CMFS_IOC_TOKEN   _IOR(0xC9, 4, __u64)
#define CMFS_IOC_GROUP   _IOWR(0xC9, 5, struct cmfs_group)
#define CMFS_IOC_SPLICE  _IOW(0xC9, 6, struct cmfs_splice)
#define CMFS_IOC_ITINERARY _IOWR(0xC9, 7, struct cmfs_itinerary)

#endif
