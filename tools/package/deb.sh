#!/usr/bin/env bash
# Builds a Debian package of both programs, and prints its path. It needs dpkg-dev, and no root.
#
#   deb.sh [--dpdk] [--from FOLDER] [--to FOLDER]
#
# --dpdk builds with DPDK, --from takes programs that are built already, and --to says where the
# package goes. DEBFULLNAME and DEBEMAIL name its maintainer.
set -euo pipefail
umask 022
here=$(dirname "$(realpath "$0")")
project=$(realpath "$here/../..")
target=${CARGO_TARGET_DIR:-$project/target}

features=() from= to=$target/debian
while (($#)); do
    case $1 in
        --dpdk) features=(--features dpdk) ;;
        --from) from=${2:?--from needs a folder} && shift ;;
        --to) to=${2:?--to needs a folder} && shift ;;
        *) sed -n '2,7s/^# \?//p' "$0" >&2 && exit 2 ;;
    esac
    shift
done
if [ -z "$from" ]; then
    cargo build --release --locked --manifest-path "$project/Cargo.toml" --target-dir "$target" "${features[@]}"
    from=$target/release
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/imsplane
share=$root/usr/share

# Writes standard input to a file.
put() { install -D -m 644 /dev/stdin "$1"; }

for program in imsplane imsplane-lab; do
    installed=$root/usr/bin/$program
    install -D "$from/$program" "$installed"
    # The symbols stay, for backtraces and perf.
    strip --strip-debug "$installed"
    "$installed" man "$share/man/man1"
    "$installed" completions bash | put "$share/bash-completion/completions/$program"
    "$installed" completions zsh | put "$share/zsh/vendor-completions/_$program"
    "$installed" completions fish | put "$share/fish/vendor_completions.d/$program.fish"
done
gzip -9n "$share"/man/man1/*.1

install -D -m 644 -t "$root/lib/systemd/system" "$here/imsplane.service"
install -D -m 644 -t "$share/imsplane" "$here"/*.conf
install -D -m 644 -t "$share/doc/imsplane" "$project/README.md"
cp -R --no-preserve=mode "$project/docs" "$share/doc/imsplane/"
{
    echo "imsplane is under the MIT licence below or, as you choose, /usr/share/common-licenses/Apache-2.0."
    echo
    cat "$project/LICENSE-MIT"
} | put "$share/doc/imsplane/copyright"
install -D -t "$root/DEBIAN" "$here"/{postinst,prerm,postrm}

# dpkg-shlibdeps reads a source package's control file, and an empty one will do.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/* | sed 's/^shlibs:Depends=//')
version=$("$root/usr/bin/imsplane" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
put "$root/DEBIAN/control" <<END
Package: imsplane
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-imsplane} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: $libraries, adduser, procps
Section: net
Priority: optional
Description: signalling dataplane of an IMS (VoLTE) core
 A Diameter agent, a SIP proxy, the CSCFs and an HSS on pinned polling cores,
 and a lab that loads, benchmarks and plans them.
END
(cd "$root" && find lib usr -type f -exec md5sum {} + | sort -k 2) | put "$root/DEBIAN/md5sums"

mkdir -p "$to"
package=$to/imsplane_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
