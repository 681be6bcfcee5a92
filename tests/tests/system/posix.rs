//! Living in the mount: what each call does, and real programs at work. P1 to P8 are kinds of failure that programs meet.

mod calls;
mod home;
mod local_only;
mod model;
mod new_files;
mod programs;
mod remote_changes;
