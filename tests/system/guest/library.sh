# shellcheck shell=bash
# Sourced before every script in the guest. Any command that fails fails the check, so write one
# assertion to a line: `set -e` overlooks `! COMMAND` and the left side of `&&`.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "exit $?: $BASH_COMMAND" >&2' ERR
export PATH=$PATH:/opt/checks SYSTEMD_PAGER='' SYSTEMD_COLORS=0

fail() {
  echo "$*" >&2
  exit 1
}

# same FOUND EXPECTED
same() { [[ $1 == "$2" ]] || fail "expected '$2', found '$1'"; }

# matches TEXT REGEX
matches() { [[ $1 =~ $2 ]] || fail "expected /$2/ in: $1"; }

# lacks TEXT REGEX
lacks() { [[ ! $1 =~ $2 ]] || fail "did not expect /$2/ in: $1"; }

# refused REGEX COMMAND...: the command fails, and says why.
refused() {
  local said
  if said=$("${@:2}" 2>&1); then fail "should have failed: ${*:2}"; fi
  matches "$said" "$1"
}

# eventually COMMAND...: the command succeeds within two minutes.
eventually() {
  local deadline=$((SECONDS + 120))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || fail "never succeeded: $*"
    sleep 1
  done
}

# disk NAME: the path of one of the scenario's disks.
disk() { echo "/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_$1"; }

# format DEVICE LABEL
format() {
  cmfs mkfs --quiet --force --label "$2" "$1"
  eventually test "/dev/disk/by-label/$2" -ef "$1"
}

uuid_of() { cmfs identify "$1" | sed -E 's/.* UUID="([^"]*)".*/\1/'; }

is_cmfs() { findmnt --types fuse.cmfs,fuseblk.cmfs --mountpoint "$1" >/dev/null; }

# attach DEVICE DIR [OPTIONS]
attach() {
  mkdir -p "$2"
  mount -t cmfs -o "${3:-defaults}" "$1" "$2"
  is_cmfs "$2"
}

# add_to_fstab SOURCE DIR [MORE_OPTIONS]: with the line of docs/install.md.
add_to_fstab() {
  mkdir -p "$2"
  echo "$1 $2 cmfs defaults,allow_other,noatime,nofail${3:+,$3} 0 2" >>/etc/fstab
}

# status_field DIR NAME
status_field() {
  cmfs status --json "$1" | python3 -c 'import json, sys; print(json.load(sys.stdin)[sys.argv[1]])' "$2"
}

# fsck_log DEVICE: what the check that systemd ran on it said in this boot.
fsck_log() {
  journalctl --sync
  journalctl --boot --output=cat --unit="$(systemd-escape --path --template=systemd-fsck@.service "$1")"
}

# fill DIR [MIB]: writes and syncs a large and a small file, and keeps copies on the root disk.
fill() {
  mkdir -p "/var/expected$1"
  head -c "$((${2:-3} * 1048576 + 123))" /dev/urandom >"/var/expected$1/large"
  head -c 5000 /dev/urandom >"/var/expected$1/small"
  cp "/var/expected$1"/{large,small} "$1"
  # The reference must outlive a power cut too.
  sync "/var/expected$1"/{large,small} "/var/expected$1" "$1"/{large,small} "$1"
}

# intact DIR: it is a cmfs mount, and has what `fill` wrote.
intact() {
  is_cmfs "$1"
  cmp "/var/expected$1/large" "$1/large"
  cmp "/var/expected$1/small" "$1/small"
}

# sound DEVICE: a full check of the unmounted volume finds nothing.
sound() {
  local said
  said=$(cmfs fsck -n -f "$1" 2>&1) || fail "$said"
  matches "$said" 'no problems'
}

# round_trip DEVICE LABEL: a new volume is found by its label, and keeps files across a remount.
round_trip() {
  format "$1" "$2"
  attach "LABEL=$2" "/srv/$2"
  fill "/srv/$2"
  umount "/srv/$2"
  sound "$1"
  attach "LABEL=$2" "/srv/$2"
  intact "/srv/$2"
}

drop_caches() {
  sync
  echo 3 >/proc/sys/vm/drop_caches
}

# daemon_of DIR: the id of the process that serves the mount.
daemon_of() { pgrep --full "^[^ ]*cmfs .*--daemon .* $1( |\$)"; }
