// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Optional layers, which fit between any two others.
//!
//! Each has a folder, whose `TYPE` is a [`LayerType`], and a line in the list below. Its file
//! system type, module alias, `lower=` option and table in /proc/ficus all follow from that.

use crate::api::layer::Layer;
use crate::base::error::Result;
use crate::base::platform::Arc;
use crate::base::text::Refusal;
use core::ffi::CStr;
use core::fmt::Arguments;

macro_rules! register {
    ($($folder:ident,)*) => {
        $(pub mod $folder;)*

        pub const TYPES: &[&LayerType] = &[$(&$folder::TYPE),*];
    };
}

register! {
    monitor,
    scramble,
}

/// A file system type that puts one layer over the mount given as `lower=`.
#[derive(Debug)]
pub struct LayerType {
    /// It starts with `ficus_`, by which the `ficus` tool knows its mounts.
    pub name: &'static CStr,
    pub build: Build,
    pub table: Option<Table>,
}

/// Makes a layer over `lower`. `source` is what the mount was given as its device.
pub type Build = fn(source: &[u8], lower: Arc<dyn Layer>) -> Result<Built, Refusal>;

/// A file in /proc/ficus that has the rows of all of a host's layers of one type.
#[derive(Debug)]
pub struct Table {
    pub name: &'static str,
    /// The host fills in the first, with a number that tells the layers apart.
    pub columns: &'static str,
}

pub struct Built {
    pub layer: Arc<dyn Layer>,
    pub rows: Option<Arc<dyn Rows>>,
}

/// One layer's part of its type's [`Table`]. It must not keep the layer, or those below, alive.
pub trait Rows: Send + Sync {
    /// Whether the layer has been dropped.
    fn is_retired(&self) -> bool;
    fn write(&self, row: &mut dyn FnMut(Arguments<'_>) -> Result) -> Result;
}
