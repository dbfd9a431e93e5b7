//! The file formats, through their public interface.

mod rdb;
