#!/bin/sh
# Install the X packages that Qt needs on Debian and its relatives, or print the line that does.
# With --prefix, print instead what must precede a command to give it a screen.
set -eu
packages="xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libdbus-1-3 libglib2.0-0
    libfontconfig1 fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4
    libxcb-keysyms1 libxcb-shape0 libxcb-image0 libxcb-render-util0 libxcb-xinerama0"

if [ "${1:-}" = --prefix ]; then
    if [ "$(uname)" = Linux ] && [ -z "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; then
        echo 'xvfb-run --auto-servernum --server-args="-screen 0 1920x1080x24"'
    fi
    exit
fi

command -v dpkg-query >/dev/null || exit 0
missing=
for package in $packages; do
    # Newer releases add "t64" to the names of some libraries.
    dpkg-query --show --showformat='${Status}\n' "$package" "${package}t64" 2>/dev/null |
        grep -q "ok installed" || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ]; then
    as_root=
elif sudo -n true 2>/dev/null; then
    as_root=sudo
else
    echo "Qt needs system packages that only an administrator can install. Run:" >&2
    echo "    sudo apt-get update && sudo apt-get install$missing" >&2
    exit 1
fi
$as_root apt-get update -qq
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends $missing >/dev/null
