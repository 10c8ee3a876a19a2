#!/usr/bin/env bash
# Runs a script as root in an emulated machine that has an NVMe drive and an NVDIMM.
#
#     scripts/guest/boot.sh WORK SCRIPT [ARG...]
#
# In the guest, /usr is this machine's (read-only), /work is the folder WORK and the current one,
# and /tmp and /dev/shm are memory. Copy into WORK whatever else SCRIPT needs. The drive is
# /dev/nvme0n1 and the NVDIMM is region0. Their content is WORK/nvme.img and WORK/nvdimm.img, which
# are made if missing, so a second boot finds what the first left.
#
# Prints SCRIPT's output when the guest stops, and exits with SCRIPT's status, or 125 if it did not
# finish. Meanwhile that output is in WORK/output.log, the kernel's in WORK/console.log, and QEMU's
# process id in WORK/qemu.pid: `kill -9` of that id is a power cut.
#
# Settings: GUEST_TIMEOUT_S (170), GUEST_CPUS (2), GUEST_NVME_SIZE (1G), GUEST_CACHE (target/guest).
# GUEST_MODULES names more kernel modules to load, and GUEST_KERNEL_FLAGS adds to its command line.
# GUEST_THREADS=single emulates all processors on one thread. Use it for a script that turns
# tracepoints on and off: with several threads, QEMU 7.2 can keep old kernel code and hang.
# Needs Debian's qemu-system-x86, busybox-static, cpio and kmod; it downloads Debian's kernel once.
set -euo pipefail

if (($# < 2)); then
    sed -n '2,/^set /s/^# \?//p' "$0" >&2
    exit 2
fi
here=$(dirname "$(realpath "$0")")
cache=${GUEST_CACHE:-$here/../../target/guest}
mkdir -p "$1" "$cache"
work=$(realpath "$1")
script=$2
shift 2
PATH=$PATH:/usr/sbin
modules=(virtio_pci 9pnet_virtio 9p crc32c_generic ext4 loop nvme nfit nd_pmem dax_pmem device_dax)
read -ra more_modules <<<"${GUEST_MODULES:-}"
modules+=("${more_modules[@]}")

# Keeps the kernel and the modules above, with what they depend on, in the order to load them.
fetch_kernel() {
    local draft package version
    draft=$(mktemp -d "$cache/draft.XXXXXX")
    package=$(apt-cache depends linux-image-amd64 | awk '/Depends:/ { print $2; exit }')
    (cd "$draft" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package")
    dpkg-deb -x "$draft"/*.deb "$draft/root"
    [[ -e $draft/root/lib ]] || ln -s usr/lib "$draft/root/lib"
    version=$(basename "$draft"/root/lib/modules/*)
    depmod -b "$draft/root" "$version"
    mkdir -p "$draft/kernel/modules"
    cp "$draft/root/boot/vmlinuz-$version" "$draft/kernel/vmlinuz"
    modprobe -C /dev/null -d "$draft/root" -S "$version" --show-depends -a "${modules[@]}" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
        while read -r module; do
            cp "$module" "$draft/kernel/modules/"
            basename "$module" >>"$draft/kernel/modules/order"
        done
    mv "$draft/kernel" "$kernel"
    rm -rf "$draft"
}

make_initramfs() {
    local root
    root=$(mktemp -d)
    cp -r "$kernel/modules" "$root/"
    cp "$(command -v busybox)" "$root/busybox"
    install -m 755 "$here/init.sh" "$root/init"
    install -m 755 "$script" "$root/script"
    printf '%q ' exec /script "$@" >"$root/command"
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs.cpio"
    rm -rf "$root"
}

kernel=$cache/kernel-$(cksum <<<"${modules[*]}" | cut -d' ' -f1)
{
    flock 9
    [[ -d $kernel ]] || fetch_kernel
} 9>"$cache/lock"
make_initramfs "$@"
[[ -e $work/nvme.img ]] || truncate -s "${GUEST_NVME_SIZE:-1G}" "$work/nvme.img"
rm -f "$work/status" "$work/qemu.pid"
: >"$work/output.log"

# The NVDIMM's size, less its label area, must be a multiple of 16 MiB.
cd "$work"
timeout "${GUEST_TIMEOUT_S:-170}" qemu-system-x86_64 \
    -accel "tcg,thread=${GUEST_THREADS:-multi}" -cpu max -smp "${GUEST_CPUS:-2}" -machine pc,nvdimm=on -m 2G,slots=2,maxmem=8G \
    -nodefaults -nic none -display none -no-reboot -pidfile qemu.pid \
    -serial file:console.log -serial file:output.log \
    -kernel "$(cd "$OLDPWD" && realpath "$kernel/vmlinuz")" -initrd initramfs.cpio \
    -append "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests ${GUEST_KERNEL_FLAGS:-}" \
    -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap \
    -virtfs local,path=.,mount_tag=work,security_model=none,multidevs=remap \
    -drive file=nvme.img,format=raw,if=none,id=drive -device nvme,drive=drive,serial=ubjbench \
    -object memory-backend-file,id=memory,share=on,mem-path=nvdimm.img,size=258M \
    -device nvdimm,memdev=memory,label-size=2M </dev/null &
machine=$!
trap 'kill "$machine"' INT TERM
wait "$machine" || true

cat output.log
if [[ ! -s status ]]; then
    echo "boot.sh: the guest stopped before the script ended; its console ends:" >&2
    tail -n 15 console.log >&2
    exit 125
fi
exit "$(<status)"
