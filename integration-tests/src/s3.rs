//! An S3 server, moto's or rclone's, behind a proxy that can take it away, and boto3 as an independent client.

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    process::{Process, clean, output_of, python_tool},
    proxy::Proxy,
};

pub const BUCKET: &str = "bucket";
const KEY_ID: &str = "test-key-id";
const SECRET_KEY: &str = "test-secret-key";

pub struct S3 {
    pub proxy: Proxy,
    /// The access key id and the secret key.
    pub keys: (String, String),
    address: String,
    server: Process,
    _dir: TempDir,
}

impl S3 {
    pub fn start() -> Self {
        Self::with(&[])
    }

    /// rclone's server, which checks every signature. It logs no requests, so [`S3::requests`] cannot count them.
    pub fn signed() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let buckets = dir.path().join("buckets");
        std::fs::create_dir_all(buckets.join(BUCKET)).unwrap();
        let address = format!("{}:12500", crate::loopback());
        let mut command = clean(python_tool("rclone"));
        command.args(["serve", "s3", "--addr", &address, "--auth-key", &format!("{KEY_ID},{SECRET_KEY}")]).arg(buckets);
        command.env("HOME", dir.path()).env("TMPDIR", dir.path());
        let mut server = Process::started(command, dir.path().join("s3.log"));
        server.wait_for("Starting s3 server");
        Self { proxy: Proxy::start(&address), keys: (KEY_ID.into(), SECRET_KEY.into()), address, server, _dir: dir }
    }

    /// moto with its checks of keys and policies on, and a user whose keys pass.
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
        let dir = tempfile::tempdir().unwrap();
        let host = crate::loopback();
        let mut command = clean(python_tool("moto_server"));
        command.args(["-H", &host, "-p", "12500"]).envs(environment.iter().copied()).env("TMPDIR", dir.path());
        command.env("AWS_EC2_METADATA_DISABLED", "true").env("MOTO_EC2_LOAD_DEFAULT_AMIS", "false");
        let mut server = Process::started(command, dir.path().join("s3.log"));
        let address = format!("{host}:12500");
        server.wait_for("Running on");
        let s3 = Self {
            proxy: Proxy::start(&address),
            keys: (KEY_ID.into(), SECRET_KEY.into()),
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
        let address = &self.address;
        let (id, secret) = &self.keys;
        let program = format!(
            "import boto3, json\n\
             def client(service): return boto3.client(service, endpoint_url='http://{address}', region_name='us-east-1', \
             aws_access_key_id='{id}', aws_secret_access_key='{secret}')\n\
             s3, bucket, result = client('s3'), '{BUCKET}', None\n{code}\nprint(json.dumps(result))"
        );
        let mut python = clean(python_tool("python"));
        python.env("AWS_EC2_METADATA_DISABLED", "true").args(["-c", &program]);
        serde_json::from_str(&output_of(&mut python)).unwrap()
    }

    /// The keys of the objects, but for the locations' markers, and those of the unfinished uploads.
    pub fn objects_and_uploads(&self) -> (Vec<String>, Vec<String>) {
        // rclone answers NoSuchUpload for a bucket that has never had an upload.
        let lists = self.boto(
            "try: uploads = s3.list_multipart_uploads(Bucket=bucket).get('Uploads', [])\n\
             except s3.exceptions.NoSuchUpload: uploads = []\n\
             pages = s3.get_paginator('list_objects_v2').paginate(Bucket=bucket)\n\
             result = [[o['Key'] for page in pages for o in page.get('Contents', []) if '.drover/' not in o['Key']], \
             [u['Key'] for u in uploads]]",
        );
        serde_json::from_value(lists).unwrap()
    }

    /// How many requests in the server's own log have all of these words, but for a location's trials of its keys.
    pub fn requests(&self, words: &[&str]) -> usize {
        let log = self.server.output();
        log.lines().filter(|line| !line.contains(".drover/") && words.iter().all(|word| line.contains(word))).count()
    }

    /// GETs of objects, as the server counted them.
    pub fn data_reads(&self) -> usize {
        self.requests(&[&format!("GET /{BUCKET}/")])
    }
}
