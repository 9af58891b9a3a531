# shellcheck shell=bash
# The guest exports /srv/media to itself. Sourced after library.sh.

start_server() {
  systemctl start nfs-server
  exportfs -o rw,no_root_squash,no_subtree_check,fsid=1 127.0.0.1:/srv/media
}

# import VERSION DIR: with a client that caches no names or attributes, and so asks the server.
import() {
  mkdir -p "$2"
  mount -t nfs -o "vers=$1,proto=tcp,soft,nolock,noac,lookupcache=none" 127.0.0.1:/srv/media "$2"
}

# The server's own cache of open files would keep their inodes in the kernel.
forget_inodes() {
  exportfs -f
  drop_caches
  drop_caches
}

# In a subshell and elsewhere, since a program that looks at its directory would wait for the server.
remount_export() (
  cd /
  systemctl stop nfs-server
  umount /srv/media
  attach LABEL=media /srv/media allow_other
  start_server
  drop_caches
)

# handles_outlast VERSION COMMAND: an open file and a working directory are usable after COMMAND.
handles_outlast() {
  local name=v$1-$2
  mkdir -p "/mnt/v$1/$name/deep/er"
  cd "/mnt/v$1/$name/deep/er" || exit
  head -c 2000000 /dev/urandom >/run/expected
  cp /run/expected film
  exec 3<film 4>>notes
  "$2" 3<&- 4>&-
  cmp /run/expected - <&3
  echo later >&4
  exec 3<&- 4>&-
  same "$(echo *)" 'film notes'
  mkdir new
  same "$(cat "/srv/media/$name/deep/er/notes")" later
  test -d "/srv/media/$name/deep/er/new"
}
