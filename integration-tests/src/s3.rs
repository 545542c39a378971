//! moto's S3 server, behind a proxy that can take it away, and boto3 as an independent client.

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    process::{Process, clean, output_of, python_tool},
    proxy::Proxy,
};

pub const BUCKET: &str = "bucket";

pub struct S3 {
    pub proxy: Proxy,
    pub keys: (String, String),
    address: String,
    server: Process,
    _dir: TempDir,
}

impl S3 {
    pub fn start() -> Self {
        Self::with(&[])
    }

    /// A server that checks signatures, with a user whose keys pass.
    pub fn strict() -> Self {
        let mut s3 = Self::with(&[("INITIAL_NO_AUTH_ACTION_COUNT", "4")]);
        let keys = s3.boto(
            r#"iam = client("iam"); iam.create_user(UserName="u")
policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "s3:*", "Resource": "*"}]}
iam.put_user_policy(UserName="u", PolicyName="p", PolicyDocument=json.dumps(policy))
key = iam.create_access_key(UserName="u")["AccessKey"]; result = [key["AccessKeyId"], key["SecretAccessKey"]]"#,
        );
        s3.keys = (keys[0].as_str().unwrap().into(), keys[1].as_str().unwrap().into());
        s3
    }

    fn with(environment: &[(&str, &str)]) -> Self {
        let (dir, host) = (tempfile::tempdir().unwrap(), crate::loopback());
        let mut command = clean(python_tool("moto_server"));
        command.args(["-H", &host, "-p", "12500"]).envs(environment.iter().copied()).env("TMPDIR", dir.path());
        command.env("AWS_EC2_METADATA_DISABLED", "true").env("MOTO_EC2_LOAD_DEFAULT_AMIS", "false");
        let (mut server, address) = (Process::started(command, dir.path().join("s3.log")), format!("{host}:12500"));
        server.wait_for("Running on");
        let s3 = Self {
            proxy: Proxy::start(&address),
            keys: ("test-key-id".into(), "test-secret-key".into()),
            address,
            server,
            _dir: dir,
        };
        s3.boto("s3.create_bucket(Bucket=bucket)");
        s3
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.proxy.address)
    }

    /// The flags of `location add`.
    pub fn flags(&self) -> String {
        format!("--s3 s3://{BUCKET}/top --endpoint {}", self.endpoint())
    }

    /// Runs Python that has `s3` and `bucket`, and returns what it leaves in `result`.
    pub fn boto(&self, code: &str) -> Value {
        let (Self { address, keys: (id, secret), .. }, mut python) = (self, clean(python_tool("python")));
        let program = format!(
            "import boto3, json\n\
             def client(service): return boto3.client(service, endpoint_url='http://{address}', region_name='us-east-1', \
             aws_access_key_id='{id}', aws_secret_access_key='{secret}')\n\
             s3, bucket, result = client('s3'), '{BUCKET}', None\n{code}\nprint(json.dumps(result))"
        );
        serde_json::from_str(&output_of(python.env("AWS_EC2_METADATA_DISABLED", "true").args(["-c", &program])))
            .unwrap()
    }

    /// The keys of the objects, but for the locations' markers, and those of the unfinished uploads.
    pub fn objects_and_uploads(&self) -> (Vec<String>, Vec<String>) {
        let lists = self.boto(
            "pages = s3.get_paginator('list_objects_v2').paginate(Bucket=bucket)\n\
             result = [[o['Key'] for page in pages for o in page.get('Contents', []) if '.drover/' not in o['Key']], \
             [u['Key'] for u in s3.list_multipart_uploads(Bucket=bucket).get('Uploads', [])]]",
        );
        serde_json::from_value(lists).unwrap()
    }

    /// How many requests in the server's own log have all of these words.
    pub fn requests(&self, words: &[&str]) -> usize {
        self.server.output().lines().filter(|line| words.iter().all(|word| line.contains(word))).count()
    }

    /// GETs of objects, as the server counted them.
    pub fn data_reads(&self) -> usize {
        self.requests(&[&format!("GET /{BUCKET}/")])
    }
}
