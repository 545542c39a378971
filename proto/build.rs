//! Generates code from `drover/v1/*.proto` with `protoc`: the messages and stubs, the descriptors, the table of who may
//! call each rpc, and the lists from which `drover-client` makes its methods.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
};

use tonic_prost_build::{Config, FileDescriptorSet};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// A value of an rpc's `// Access:` line.
struct Access {
    written: &'static str,
    /// Its variant of `methods::Access`.
    variant: &'static str,
    /// The accounts that may call such an rpc. The client has a method only for an rpc that some account may call.
    accounts: Option<&'static str>,
}

const ACCESS_VALUES: &[Access] = &[
    Access { written: "reader", variant: "Reader", accounts: Some("any account") },
    Access { written: "user", variant: "User", accounts: Some("a user or an admin") },
    Access { written: "admin", variant: "Admin", accounts: Some("an admin") },
    Access { written: "agent", variant: "Agent", accounts: None },
    Access { written: "join token", variant: "JoinToken", accounts: None },
    Access { written: "coordinator", variant: "Coordinator", accounts: None },
    Access { written: "ticket", variant: "Ticket", accounts: None },
];

/// Field numbers in `descriptor.proto`. The path of a comment is made of them.
const SERVICES_OF_FILE: i32 = 6;
const METHODS_OF_SERVICE: i32 = 2;

struct Rpc {
    service: String,
    name: String,
    /// The lines of its comment, without the one about access.
    description: Vec<String>,
    access: &'static Access,
    request: String,
    response: String,
    streams_responses: bool,
    /// Present if it is a paged list.
    items: Option<Items>,
}

/// The field of a response that holds a page's items.
struct Items {
    field: String,
    rust_type: String,
}

fn main() {
    println!("cargo::rerun-if-changed=drover");
    if let Err(error) = generate() {
        for line in error.to_string().lines() {
            println!("cargo::error={line}");
        }
    }
}

fn generate() -> Result<()> {
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    let mut files = Vec::new();
    for entry in fs::read_dir("drover/v1")? {
        files.push(entry?.path());
    }
    files.sort();
    let descriptors =
        Config::new().file_descriptor_set_path(out_dir.join("descriptors.bin")).load_fds(&files, &[Path::new(".")])?;

    let rpcs = read_rpcs(&descriptors)?;
    fs::write(out_dir.join("methods.rs"), method_table(&rpcs))?;
    fs::write(out_dir.join("client_macros.rs"), client_macros(&rpcs))?;
    let builder = tonic_prost_build::configure().bytes(".drover.v1").btree_map(".drover.v1");
    builder.boxed(".drover.v1.FileSpec.posix").compile_fds(descriptors)?;
    Ok(())
}

fn read_rpcs(descriptors: &FileDescriptorSet) -> Result<Vec<Rpc>> {
    let mut rpcs = Vec::new();
    for file in &descriptors.file {
        let source = file.source_code_info.as_ref().ok_or("protoc left out the comments")?;
        for (service_index, service) in (0..).zip(&file.service) {
            for (method_index, method) in (0..).zip(&service.method) {
                let path = [SERVICES_OF_FILE, service_index, METHODS_OF_SERVICE, method_index];
                let location = source.location.iter().find(|location| location.path == path);
                let comment = location.map_or("", |location| location.leading_comments());
                let mut description: Vec<String> = comment.lines().map(str::to_owned).collect();

                let place = format!("proto/{}: rpc {}.{}", file.name(), service.name(), method.name());
                let last_line = description.pop().unwrap_or_default();
                let access = parse_access(&last_line).map_err(|problem| format!("{place} {problem}"))?;
                if access.accounts.is_some() && method.client_streaming() {
                    return Err(
                        format!("{place} takes a stream, which the client cannot repeat at a new leader").into()
                    );
                }
                let is_list = method.name().starts_with("List");
                rpcs.push(Rpc {
                    service: service.name().to_owned(),
                    name: method.name().to_owned(),
                    description,
                    access,
                    request: rust_type(method.input_type()),
                    response: rust_type(method.output_type()),
                    streams_responses: method.server_streaming(),
                    items: if is_list { paged_items(descriptors, method.output_type())? } else { None },
                });
            }
        }
    }
    Ok(rpcs)
}

fn parse_access(line: &str) -> Result<&'static Access> {
    let values: Vec<_> = ACCESS_VALUES.iter().map(|access| access.written).collect();
    let advice = format!("End its comment with `// Access: VALUE`, where VALUE is one of: {}.", values.join(", "));
    let Some(written) = line.trim().strip_prefix("Access:").map(str::trim) else {
        return Err(format!("does not say who may call it. {advice}").into());
    };
    let known = ACCESS_VALUES.iter().find(|access| access.written == written);
    known.ok_or_else(|| format!("has the unknown access `{written}`. {advice}").into())
}

/// A response is a page if it has a `next_page_token`. Its items are in its first repeated field.
fn paged_items(descriptors: &FileDescriptorSet, response: &str) -> Result<Option<Items>> {
    let mut messages = descriptors.file.iter().flat_map(|file| &file.message_type);
    let Some(message) = messages.find(|message| response == format!(".drover.v1.{}", message.name())) else {
        return Ok(None);
    };
    if !message.field.iter().any(|field| field.name() == "next_page_token") {
        return Ok(None);
    }
    let repeated = message.field.iter().find(|field| field.label().as_str_name() == "LABEL_REPEATED");
    let field = repeated.ok_or_else(|| format!("{} has a next_page_token and no repeated field", message.name()))?;
    let rust_type = match field.r#type().as_str_name() {
        "TYPE_MESSAGE" => rust_type(field.type_name()),
        "TYPE_STRING" => "::std::string::String".to_owned(),
        "TYPE_BYTES" => "::bytes::Bytes".to_owned(),
        _ => return Err(format!("the items of {} must be messages, strings or bytes", message.name()).into()),
    };
    Ok(Some(Items { field: field.name().to_owned(), rust_type }))
}

/// The value of `methods::ALL`.
fn method_table(rpcs: &[Rpc]) -> String {
    let mut table = String::from("&[\n");
    for Rpc { service, name, access, .. } in rpcs {
        let variant = access.variant;
        table +=
            &format!("Method {{ service: \"drover.v1.{service}\", name: {name:?}, access: Access::{variant} }},\n");
    }
    table + "]\n"
}

/// Two macros, each of which calls a macro of the client's once for every rpc of its kind. Names are written as raw
/// identifiers, because an rpc may be called `Move`.
fn client_macros(rpcs: &[Rpc]) -> String {
    let mut calls = String::new();
    let mut lists = String::new();
    for rpc in rpcs {
        let Some(accounts) = rpc.access.accounts else { continue };
        let Rpc { service, name, request, .. } = rpc;
        let method = snake_case(name);
        let stub = format!("$crate::v1::{}_client::{service}Client<tonic::transport::Channel>", snake_case(service));
        let response =
            if rpc.streams_responses { format!("tonic::Streaming<{}>", rpc.response) } else { rpc.response.clone() };
        let description = rpc.description.join("\n");
        let mut doc = format!("{description}\n\n This is the rpc `{service}.{name}`, which {accounts} may call.");
        if let Some(Items { field, rust_type }) = &rpc.items {
            let stream = method.trim_start_matches("list_");
            doc += &format!(" It returns one page. [`Client::{stream}`] goes through all pages.");
            let stream_doc = format!(
                "{description}\n\n Yields every item of [`Client::{method}`], and fetches the next page while one is \
                 being used."
            );
            lists += &format!(
                "$define! {{ #[doc = {stream_doc:?}] r#{stream}: r#{method}({request}).r#{field} -> {rust_type} }}\n"
            );
        }
        calls += &format!("$define! {{ #[doc = {doc:?}] r#{method}({request}) -> {response}, {stub} }}\n");
    }
    exported_macro("for_each_call", &calls) + &exported_macro("for_each_paged_list", &lists)
}

fn exported_macro(name: &str, body: &str) -> String {
    format!("#[doc(hidden)]\n#[macro_export]\nmacro_rules! {name} {{ ($define:ident) => {{\n{body}}} }}\n")
}

/// Turns `.drover.v1.FileInfo` into a path that works in an exported macro.
fn rust_type(message: &str) -> String {
    format!("$crate::v1::{}", message.trim_start_matches(".drover.v1."))
}

/// Turns `WhoAmI` into `who_am_i`.
fn snake_case(name: &str) -> String {
    let mut snake = String::new();
    for letter in name.chars() {
        if letter.is_ascii_uppercase() && !snake.is_empty() {
            snake.push('_');
        }
        snake.push(letter.to_ascii_lowercase());
    }
    snake
}
