//! The steps that describe an open file or a path. They change R8 and R9.

use super::super::bpf::Reg::*;
use super::super::bpf::{Alu, Field, Helper, Reg, Test};
use super::super::record::{self, Kind, MAX_PART_LEN, role};
use super::builder::{Probe, STATE, bytes_of};
use super::state;

/// Places on the stack.
const COUNTER: i32 = -16;
const ROOT_MOUNT: i32 = -24;
const ROOT_DENTRY: i32 = -32;

const MAX_FOLDER_LEVELS: i32 = 100;
/// `PATH_MAX` in pieces.
const MAX_TEXT_PIECES: i32 = 17;

impl Probe<'_> {
    /// Turns the descriptor in R8 into the address of its open file, or zero.
    pub fn find_open_file(&mut self) {
        self.keep_low_half(R8);
        self.call(Helper::CurrentTask);
        self.member(R0, R0, "task_struct.files");
        self.member(R9, R0, "files_struct.fdt");
        self.member(R1, R9, "fdtable.max_fds");
        let (none, after) = (self.label(), self.label());
        self.jump_if(R8, Test::AtLeast, R1, none);
        self.peek(R9, R9, "fdtable.fd");
        self.alu(Alu::ShiftLeft, R8, 3);
        self.alu(Alu::Add, R9, R8);
        self.peek_at(R8, R9, Field { offset: 0, bytes: 8 });
        self.jump(after);
        self.place(none);
        self.set(R8, 0);
        self.place(after);
    }

    /// Describes the open file in R8 from the word `at` on. R8 stays as it is.
    pub fn describe_file(&mut self, at: usize) {
        let (is_storage, after) = (self.label(), self.label());
        self.put(at + record::HANDLE, 0);
        self.jump_if(R8, Test::Equal, 0, after);
        self.peek(R9, R8, "file.f_inode");
        self.peek_into(at + record::TYPE, R9, "inode.i_mode");
        self.get(R1, at + record::TYPE);
        self.alu(Alu::And, R1, libc::S_IFMT as i32);
        self.jump_if(R1, Test::Equal, libc::S_IFREG as i32, is_storage);
        self.jump_if(R1, Test::Differs, libc::S_IFDIR as i32, after);
        self.place(is_storage);
        self.put(at + record::HANDLE, R8);
        self.describe_inode(at);
        self.peek_into(at + record::POSITION_BYTES, R8, "file.f_pos");
        self.peek_into(at + record::OPEN_FLAGS, R8, "file.f_flags");
        self.peek_into(at + record::OPEN_MODE, R8, "file.f_mode");
        self.peek_into(at + record::REFERENCES, R8, "file.f_ref file.f_count");
        self.place(after);
    }

    /// The inode is in R9.
    pub fn describe_inode(&mut self, at: usize) {
        self.peek_into(at + record::INODE, R9, "inode.i_ino");
        self.peek_into(at + record::SIZE_BYTES, R9, "inode.i_size");
        self.peek(R9, R9, "inode.i_sb");
        self.peek_into(at + record::DEVICE, R9, "super_block.s_dev");
    }

    /// The parts that follow belong to the record at the word `of`.
    pub fn begin_parts(&mut self, of: usize) {
        self.put(state::PART + record::KIND, Kind::Part as i32);
        self.copy(state::PART + record::THREAD, of + record::THREAD);
        self.copy(state::PART + record::START_NS, of + record::START_NS);
    }

    /// Sends the part that has been put together. `len` is at most `MAX_PART_LEN`.
    pub fn send_part(&mut self, role: u64, len: Reg) {
        self.put(state::PART + record::PART_ROLE, role as i32);
        self.put(state::PART + record::PART_LEN, len);
        self.alu(Alu::Add, len, bytes_of(record::PART_BYTES));
        self.send(state::PART, len);
    }

    /// Reads the start of the text that R3 points to into the part. R0 is then its length with the zero.
    pub fn read_text(&mut self, helper: Helper) {
        self.set_address(R1, STATE, bytes_of(state::PART + record::PART_BYTES));
        self.set(R2, MAX_PART_LEN as i32);
        self.call(helper);
    }

    /// Sends the program's text that R8 points to.
    pub fn send_text(&mut self, role: u64) {
        let after = self.label();
        self.repeat(COUNTER, MAX_TEXT_PIECES, |probe| {
            probe.set(R3, R8);
            probe.read_text(Helper::ReadUserText);
            probe.jump_if(R0, Test::Above, MAX_PART_LEN as i32, after);
            probe.set(R9, R0);
            probe.send_part(role, R0);
            probe.jump_if(R9, Test::Below, MAX_PART_LEN as i32, after);
            probe.alu(Alu::Add, R8, MAX_PART_LEN as i32 - 1);
        });
        self.place(after);
    }

    /// Sends the names from the kernel's `path` that R8 points to up to the thread's root folder.
    pub fn send_folders(&mut self, role: u64) {
        const MOUNT: Reg = R8;
        const DENTRY: Reg = R9;
        self.peek(DENTRY, R8, "path.dentry");
        self.peek(MOUNT, R8, "path.mnt");
        for (place, field) in
            [(ROOT_MOUNT, "fs_struct.root.mnt"), (ROOT_DENTRY, "fs_struct.root.dentry")]
        {
            self.call(Helper::CurrentTask);
            self.member(R0, R0, "task_struct.fs");
            self.peek(R0, R0, field);
            self.store(R10, place, R0);
        }
        // A `path` points into the middle of a `mount`.
        let inner = self.field("mount.mnt").offset;
        let [parent, mount_point] = ["mount.mnt_parent", "mount.mnt_mountpoint"]
            .map(|path| Field { offset: self.field(path).offset - inner, bytes: 8 });
        let after = self.label();
        self.repeat(COUNTER, MAX_FOLDER_LEVELS, |probe| {
            let (has_name, next) = (probe.label(), probe.label());
            probe.load(R1, R10, ROOT_DENTRY, 8);
            probe.alu(Alu::Subtract, R1, DENTRY);
            probe.load(R2, R10, ROOT_MOUNT, 8);
            probe.alu(Alu::Subtract, R2, MOUNT);
            probe.alu(Alu::Or, R1, R2);
            probe.jump_if(R1, Test::Equal, 0, after);
            probe.peek(R0, MOUNT, "vfsmount.mnt_root");
            probe.jump_if(R0, Test::Differs, DENTRY, has_name);

            probe.peek_at(DENTRY, MOUNT, mount_point);
            probe.peek_at(R0, MOUNT, parent);
            probe.alu(Alu::Add, R0, inner);
            probe.jump_if(R0, Test::Equal, MOUNT, after);
            probe.set(MOUNT, R0);
            probe.jump(next);

            probe.place(has_name);
            probe.peek(R3, DENTRY, "dentry.d_name.name");
            probe.read_text(Helper::ReadKernelText);
            probe.jump_if(R0, Test::Above, MAX_PART_LEN as i32, after);
            probe.send_part(role, R0);
            probe.peek(R0, DENTRY, "dentry.d_parent");
            probe.jump_if(R0, Test::Equal, DENTRY, after);
            probe.set(DENTRY, R0);
            probe.place(next);
        });
        self.set(R0, 0);
        self.send_part(role::TOO_DEEP, R0);
        self.place(after);
    }

    /// Describes the file of the new descriptor in R8, and sends its path. Ends the probe if it is
    /// neither a regular file nor a folder.
    pub fn describe_new_descriptor(&mut self, record_at: usize) {
        let at = record_at + record::FILES[0];
        self.find_open_file();
        self.describe_file(at);
        self.get(R1, at + record::HANDLE);
        self.end_if(R1, Test::Equal, 0);
        self.begin_parts(record_at);
        let path = self.field("file.f_path");
        self.alu(Alu::Add, R8, path.offset);
        self.send_folders(role::FOLDER);
    }
}
