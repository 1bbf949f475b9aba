//! A value's bytes: its parts in order, with no names or tags.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::TaskContext;

pub(crate) struct Decoder<'a> {
    pub bytes: &'a [u8],
    /// Has the functions that expressions name.
    pub context: &'a TaskContext,
}

pub(crate) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>) -> Result<()>;
    fn get(input: &mut Decoder) -> Result<Self>;
}

pub(crate) fn encode(value: &impl Wire) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    value.put(&mut bytes).map(|()| bytes)
}

pub(crate) fn decode<T: Wire>(bytes: &[u8], context: &TaskContext) -> Result<T> {
    Decoder { bytes, context }.get()
}

pub(super) fn unreadable() -> DataFusionError {
    internal_datafusion_err!("a message between machines cannot be read")
}

impl<'a> Decoder<'a> {
    pub fn get<T: Wire>(&mut self) -> Result<T> {
        T::get(self)
    }

    pub fn get_bytes(&mut self) -> Result<&'a [u8]> {
        let len = self.get()?;
        self.bytes.split_off(..len).ok_or_else(unreadable)
    }

    pub fn get_list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.get::<usize>()?).map(|_| item(self)).collect()
    }
}

pub(super) fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    bytes.len().put(out).map(|()| out.extend_from_slice(bytes))
}

pub(super) fn put_list<T>(
    items: &[T],
    out: &mut Vec<u8>,
    item: impl Fn(&T, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    items.len().put(out)?;
    items.iter().try_for_each(|each| item(each, out))
}

/// Puts each value in turn.
macro_rules! put {
    ($out:expr; $($value:expr),*) => {{ $($value.put($out)?;)* Ok(()) }};
}

/// Sends a struct as the fields that are listed. Any in the second list stay behind.
macro_rules! record {
    ($type:ty { $($field:ident),* } $(, without { $($local:ident),* })?) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                put!(out; $(self.$field),*)
            }

            fn get(input: &mut Decoder) -> Result<Self> {
                Ok(Self { $($field: input.get()?,)* $($($local: Default::default(),)*)? })
            }
        }
    };
}

/// Sends an enum as a number, and then the variant's fields.
macro_rules! variants {
    ($type:ty { $($tag:literal => $variant:ident $(($($item:ident),*))? $({ $($field:ident),* })?),* }) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        out.push($tag);
                        put!(out; $($($item),*)? $($($field),*)?)
                    })*
                }
            }

            fn get(input: &mut Decoder) -> Result<Self> {
                match input.get::<u8>()? {
                    $($tag => {
                        $($(let $item = input.get()?;)*)? $($(let $field = input.get()?;)*)?
                        Ok(Self::$variant $(($($item),*))? $({ $($field),* })?)
                    })*
                    _ => Err(unreadable()),
                }
            }
        }
    };
}

/// Sends a value as another that it converts to and from.
macro_rules! through {
    ($type:ty => $sent:ty, $to:expr, $from:expr) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                let to: fn(&Self) -> $sent = $to;
                to(self).put(out)
            }

            fn get(input: &mut Decoder) -> Result<Self> {
                let from: fn($sent) -> Option<Self> = $from;
                from(input.get()?).ok_or_else(unreadable)
            }
        }
    };
}

pub(super) use {put, record, through, variants};

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) -> Result<()> {
                out.extend(self.to_le_bytes());
                Ok(())
            }

            fn get(input: &mut Decoder) -> Result<Self> {
                let (bytes, rest) = input.bytes.split_first_chunk().ok_or_else(unreadable)?;
                input.bytes = rest;
                Ok(Self::from_le_bytes(*bytes))
            }
        }
    )*};
}

integers!(u8, u32, u64, i64, i128);
through!(bool => u8, |&truth| truth.into(), |byte| Some(byte != 0));
through!(usize => u64, |&count| count as u64, |count| count.try_into().ok());
through!(BTreeMap<String, String> => Vec<[String; 2]>,
    |map| map.clone().into_iter().map(Into::into).collect(),
    |pairs| Some(pairs.into_iter().map(Into::into).collect()));
record!(Range<usize> { start, end });
record!(Range<u64> { start, end });
variants!(Bound<datafusion::common::ScalarValue> { 0 => Unbounded, 1 => Included(value), 2 => Excluded(value) });

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put_bytes(self.as_bytes(), out)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        str::from_utf8(input.get_bytes()?).map(str::to_owned).map_err(|_| unreadable())
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put_list(self, out, T::put)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        input.get_list(Decoder::get)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put_list(self.as_slice(), out, T::put)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        Ok(input.get::<Vec<T>>()?.pop())
    }
}

impl<T: Wire, const N: usize> Wire for [T; N] {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        put_list(self, out, T::put)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        input.get::<Vec<T>>()?.try_into().map_err(|_| unreadable())
    }
}

impl<T: Wire> Wire for Arc<T> {
    fn put(&self, out: &mut Vec<u8>) -> Result<()> {
        T::put(self, out)
    }

    fn get(input: &mut Decoder) -> Result<Self> {
        input.get().map(Self::new)
    }
}
