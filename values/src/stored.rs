//! Lets names and digests be fields of stored records.

/// Lets a fixed value be a field of a stored record. On the wire it is a message with its bytes in field 1.
macro_rules! stored_as_bytes {
    ($type:ty, $bytes:expr, $parse:expr) => {
        impl prost::Message for $type {
            fn encode_raw(&self, buf: &mut impl bytes::BufMut) {
                let bytes: &[u8] = $bytes(self);
                prost::encoding::encode_key(1, prost::encoding::WireType::LengthDelimited, buf);
                prost::encoding::encode_varint(bytes.len() as u64, buf);
                buf.put_slice(bytes);
            }

            fn merge_field(
                &mut self,
                tag: u32,
                wire: prost::encoding::WireType,
                buf: &mut impl bytes::Buf,
                context: prost::encoding::DecodeContext,
            ) -> Result<(), prost::DecodeError> {
                if tag != 1 {
                    return prost::encoding::skip_field(wire, tag, buf, context);
                }
                let mut bytes = Vec::new();
                prost::encoding::bytes::merge(wire, &mut bytes, buf, context)?;
                // prost offers no other way for a hand-written message to refuse a value.
                #[allow(deprecated)]
                let value =
                    $parse(&bytes).map_err(|invalid: $crate::Invalid| prost::DecodeError::new(invalid.message))?;
                *self = value;
                Ok(())
            }

            fn encoded_len(&self) -> usize {
                let length = $bytes(self).len();
                1 + prost::length_delimiter_len(length) + length
            }

            fn clear(&mut self) {
                *self = Self::default();
            }
        }
    };
}
pub(crate) use stored_as_bytes;
