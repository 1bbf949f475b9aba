//! Gives a type a Protocol Buffers message, which `prost` writes and reads.

use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::TaskContext;
use prost::Message;

/// A value that can be sent to another machine.
pub(crate) trait Proto: Sized {
    type Message: Message + Default;

    fn to_proto(&self) -> Result<Self::Message>;

    /// `context` has the functions that expressions name.
    fn from_proto(message: Self::Message, context: &TaskContext) -> Result<Self>;
}

pub(super) type MessageOf<T> = <T as Proto>::Message;

pub(crate) fn encode(value: &impl Proto) -> Result<Vec<u8>> {
    Ok(value.to_proto()?.encode_to_vec())
}

pub(crate) fn decode<T: Proto>(bytes: &[u8], context: &TaskContext) -> Result<T> {
    T::from_proto(Message::decode(bytes).map_err(|_| unreadable())?, context)
}

pub(super) fn unreadable() -> DataFusionError {
    internal_datafusion_err!("a message between machines cannot be read")
}

/// Sends a struct as a message of the fields that are listed. Any after `without` stay behind.
/// With `struct`, it defines the struct too.
macro_rules! message {
    ($(#[$doc:meta])* struct $name:ident { $($field:ident: $field_type:ty),* $(,)? }) => {
        $(#[$doc])*
        pub(crate) struct $name { $($field: $field_type),* }
        message!($name { $($field: $field_type),* });
    };
    ($type:ty { $($field:ident: $field_type:ty),* $(,)? } $(without { $($local:ident),* })?) => {
        const _: () = {
            #[derive(prost::Message)]
            #[prost(skip_debug)]
            pub(crate) struct Fields { $(#[prost(message, required)] $field: MessageOf<$field_type>),* }

            impl Proto for $type {
                type Message = Fields;

                fn to_proto(&self) -> Result<Fields> {
                    Ok(Fields { $($field: self.$field.to_proto()?),* })
                }

                fn from_proto(message: Fields, context: &TaskContext) -> Result<Self> {
                    Ok(Self {
                        $($field: Proto::from_proto(message.$field, context)?,)*
                        $($($local: Default::default(),)*)?
                    })
                }
            }
        };
    };
}

/// Sends an enum as a message with a field for each variant, of which one is set.
macro_rules! one_of {
    ($type:ty { $($field:ident: $variant:ident($value:ty)),* $(,)? }) => {
        const _: () = {
            #[derive(prost::Message)]
            #[prost(skip_debug)]
            pub(crate) struct Variants { $(#[prost(message, optional)] $field: Option<MessageOf<$value>>),* }

            impl Proto for $type {
                type Message = Variants;

                fn to_proto(&self) -> Result<Variants> {
                    let mut message = Variants::default();
                    match self { $(Self::$variant(value) => message.$field = Some(value.to_proto()?)),* }
                    Ok(message)
                }

                fn from_proto(message: Variants, context: &TaskContext) -> Result<Self> {
                    $(if let Some(value) = message.$field {
                        return Proto::from_proto(value, context).map(Self::$variant);
                    })*
                    Err(unreadable())
                }
            }
        };
    };
}

/// Sends an enum with no fields as a number.
macro_rules! enumeration {
    ($type:ty { $($variant:ident = $number:literal),* }) => {
        sent_as!($type => u32,
            |value| Ok(match value { $(Self::$variant => $number),* }),
            |number, _| match number { $($number => Ok(Self::$variant),)* _ => Err(unreadable()) });
    };
}

/// Sends a value as another that it converts to and from.
macro_rules! sent_as {
    ($type:ty => $sent:ty, $to:expr, $from:expr) => {
        impl Proto for $type {
            type Message = MessageOf<$sent>;

            fn to_proto(&self) -> Result<Self::Message> {
                let to: fn(&Self) -> Result<$sent> = $to;
                to(self)?.to_proto()
            }

            fn from_proto(message: Self::Message, context: &TaskContext) -> Result<Self> {
                let from: fn($sent, &TaskContext) -> Result<Self> = $from;
                from(Proto::from_proto(message, context)?, context)
            }
        }
    };
}

/// For types that are messages already.
macro_rules! own_message {
    ($($type:ty),*) => {$(
        impl Proto for $type {
            type Message = Self;

            fn to_proto(&self) -> Result<Self> {
                Ok(Clone::clone(self))
            }

            fn from_proto(message: Self, _: &TaskContext) -> Result<Self> {
                Ok(message)
            }
        }
    )*};
}

pub(super) use {enumeration, message, one_of, own_message, sent_as};

own_message!((), bool, u32, u64, i64, String, Vec<u8>);
sent_as!(usize => u64, |&count| Ok(count as u64), |count, _| count.try_into().map_err(|_| unreadable()));
sent_as!(i128 => Vec<u8>,
    |number| Ok(number.to_le_bytes().to_vec()),
    |bytes, _| bytes.try_into().map(Self::from_le_bytes).map_err(|_| unreadable()));

#[derive(Message)]
#[prost(skip_debug)]
pub(crate) struct List<M: Message + Default> {
    #[prost(message, repeated)]
    items: Vec<M>,
}

impl<M: Message + Default> List<M> {
    pub fn of<'a, T: Proto<Message = M> + 'a>(
        items: impl IntoIterator<Item = &'a T>,
    ) -> Result<Self> {
        Ok(Self { items: items.into_iter().map(T::to_proto).collect::<Result<_>>()? })
    }
}

impl<T: Proto> Proto for Vec<T> {
    type Message = List<T::Message>;

    fn to_proto(&self) -> Result<Self::Message> {
        List::of(self)
    }

    fn from_proto(list: Self::Message, context: &TaskContext) -> Result<Self> {
        list.items.into_iter().map(|item| T::from_proto(item, context)).collect()
    }
}

impl<T: Proto> Proto for Option<T> {
    type Message = List<T::Message>;

    fn to_proto(&self) -> Result<Self::Message> {
        List::of(self)
    }

    fn from_proto(list: Self::Message, context: &TaskContext) -> Result<Self> {
        Ok(Vec::from_proto(list, context)?.pop())
    }
}

impl<T: Proto, const N: usize> Proto for [T; N] {
    type Message = List<T::Message>;

    fn to_proto(&self) -> Result<Self::Message> {
        List::of(self)
    }

    fn from_proto(list: Self::Message, context: &TaskContext) -> Result<Self> {
        Vec::<T>::from_proto(list, context)?.try_into().map_err(|_| unreadable())
    }
}

impl<T: Proto> Proto for Arc<T> {
    type Message = T::Message;

    fn to_proto(&self) -> Result<Self::Message> {
        T::to_proto(self)
    }

    fn from_proto(message: Self::Message, context: &TaskContext) -> Result<Self> {
        T::from_proto(message, context).map(Self::new)
    }
}
