//! The calls of a multipart upload.

use http::Method;
use md5::{Digest, Md5};
use quick_xml::escape::escape;
use serde::{Deserialize, Serialize, de::IgnoredAny};

use super::{
    Bucket, Kind, Payload, S3Error,
    request::{CHECKSUM, Request, bad_answer, header},
};

/// What S3 wants back of a part, to complete its upload. The names here are those in stored ledgers.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "PartMetadata")]
pub struct Receipt {
    e_tag: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    checksum_sha256: Option<String>,
}

impl Receipt {
    pub fn encode(&self) -> String {
        quick_xml::se::to_string(self).unwrap_or_default()
    }

    pub fn decode(text: &str) -> Option<Self> {
        quick_xml::de::from_str(text).ok()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Created {
    upload_id: String,
}

fn completion(receipts: &[Receipt], checksums: bool) -> String {
    let mut xml = String::from("<CompleteMultipartUpload>");
    for (number, receipt) in (1..).zip(receipts) {
        xml += &format!("<Part><ETag>{}</ETag><PartNumber>{number}</PartNumber>", escape(&receipt.e_tag));
        if checksums && let Some(checksum) = &receipt.checksum_sha256 {
            xml += &format!("<ChecksumSHA256>{}</ChecksumSHA256>", escape(checksum));
        }
        xml += "</Part>";
    }
    xml + "</CompleteMultipartUpload>"
}

/// The ETag that most servers give an object which is made of these parts.
fn combined_etag(receipts: &[Receipt]) -> Option<String> {
    let mut md5 = Md5::new();
    for receipt in receipts {
        md5.update(hex::decode(receipt.e_tag.trim_matches('"')).ok()?);
    }
    Some(format!("{}-{}", hex::encode(md5.finalize()), receipts.len()))
}

impl Bucket {
    /// Returns the upload's id.
    pub async fn create_upload(&self, key: &str) -> Result<String, S3Error> {
        let create = |checksums| async move {
            let mut request = Request::new(Method::POST, key).query("uploads", "").payload(Payload::text(""));
            if checksums {
                request = request.header("x-amz-checksum-algorithm", "SHA256");
            }
            self.ask::<Created>(&request, "").await
        };
        Ok(self.with_checksums_if_known(create).await?.upload_id)
    }

    /// The first part has the `index` 0.
    pub async fn put_part(&self, key: &str, upload: &str, index: u32, payload: &Payload) -> Result<Receipt, S3Error> {
        let request = Request::new(Method::PUT, key).query("partNumber", &(index + 1).to_string());
        let headers = self.send_content(request.query("uploadId", upload), payload).await?;
        Ok(Receipt {
            e_tag: header(&headers, "etag").ok_or_else(|| bad_answer("a part has no ETag"))?.into(),
            checksum_sha256: header(&headers, CHECKSUM).map(String::from),
        })
    }

    pub async fn complete_upload(&self, key: &str, upload: &str, receipts: &[Receipt]) -> Result<(), S3Error> {
        let complete = |checksums| async move {
            let payload = Payload::new(vec![completion(receipts, checksums).into()]).await;
            let request = Request::new(Method::POST, key).query("uploadId", upload);
            let request = request.header("content-type", "application/xml").payload(payload);
            self.ask::<IgnoredAny>(&request, "CompleteMultipartUpload").await
        };
        // An attempt whose answer was lost may have completed it, and then the upload is no longer known.
        if let Err(error) = self.with_checksums_if_known(complete).await
            && (error.kind == Kind::NoAnswer || !self.is_made_of(key, receipts).await)
        {
            return Err(error);
        }
        self.delete_replaced_versions(key).await;
        Ok(())
    }

    async fn is_made_of(&self, key: &str, receipts: &[Receipt]) -> bool {
        let Some(found) = self.head(key).await.ok().and_then(|head| head.etag) else { return false };
        combined_etag(receipts).is_some_and(|expected| expected == found.trim_matches('"'))
    }

    pub async fn abort_upload(&self, key: &str, upload: &str) -> Result<(), S3Error> {
        match self.send(&Request::new(Method::DELETE, key).query("uploadId", upload)).await {
            Err(error) if !matches!(error.kind, Kind::NoUpload | Kind::NoObject) => Err(error),
            _ => Ok(()),
        }
    }

    /// Whether the bucket lists an upload. `prefix` begins its key.
    pub async fn has_upload(&self, prefix: &str, upload: &str) -> Result<bool, S3Error> {
        Ok(self.uploads(prefix).await?.iter().any(|listed| listed.id == upload))
    }

    /// Aborts the multipart uploads whose keys begin with `prefix` and are `ours`, which finds those whose id was
    /// never written down. A server that lacks the listing, or keys that may not ask for it, find none.
    pub async fn abort_unrecorded(&self, prefix: &str, ours: impl Fn(&str) -> bool) -> Result<(), S3Error> {
        let mut uploads = match self.uploads(prefix).await {
            Err(error) if matches!(error.kind, Kind::Denied | Kind::Rejected | Kind::NoObject) => return Ok(()),
            other => other?,
        };
        uploads.retain(|upload| ours(&upload.key));
        let mut result = Ok(());
        for upload in uploads {
            match self.abort_upload(&upload.key, &upload.id).await {
                Err(error) if error.kind == Kind::NoAnswer => return Err(error),
                aborted => result = result.and(aborted),
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_keeps_its_stored_form() {
        let stored = "<PartMetadata><e_tag>\"ab\"</e_tag><checksum_sha256>c+d=</checksum_sha256></PartMetadata>";
        let receipt = Receipt { e_tag: "\"ab\"".into(), checksum_sha256: Some("c+d=".into()) };
        assert_eq!(receipt.encode(), stored);
        assert_eq!(Receipt::decode(stored), Some(receipt));
    }
}
