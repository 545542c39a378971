//! Every rpc of the API, with who may call it. The table is generated from the `// Access:` line that ends each rpc's
//! comment in the `.proto` files.

/// Who may call an rpc. A handler may go on to check scopes and ownership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Any account, at a coordinator.
    Reader,
    /// An account with the role user or admin, at a coordinator.
    User,
    /// An account with the role admin, at a coordinator.
    Admin,
    /// An agent that shows its certificate, at a coordinator.
    Agent,
    /// Whoever has a join token, at a coordinator. The token is in the request, so the handler must check it.
    JoinToken,
    /// A coordinator that shows its certificate, at an agent.
    Coordinator,
    /// Whoever has a ticket, at an agent. The ticket is in the request, so the handler must check it.
    Ticket,
}

/// One rpc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Method {
    /// The service's full name, such as `drover.v1.Files`.
    pub service: &'static str,
    /// The rpc's name, such as `ListFiles`.
    pub name: &'static str,
    /// Who may call it.
    pub access: Access,
}

/// Every rpc of `drover.v1`. The standard health and reflection services are not in it.
pub const ALL: &[Method] = include!(concat!(env!("OUT_DIR"), "/methods.rs"));

/// Those standard services. They tell nothing of the cluster, so every process answers them for anyone.
pub const OPEN_PATHS: [&str; 4] = [
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];

/// Looks up the rpc that is called at the path `/SERVICE/NAME`.
pub fn find(service: &str, name: &str) -> Option<&'static Method> {
    ALL.iter().find(|method| method.name == name && method.service == service)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_is_found_only_under_the_full_name_of_its_own_service() {
        assert_eq!(find("drover.v1.Files", "Stat").unwrap().access, Access::Reader);
        assert_eq!(find("drover.v1.Fleet", "Join").unwrap().access, Access::JoinToken);
        assert_eq!(find("drover.v1.Rules", "Stat"), None);
        assert_eq!(find("Files", "Stat"), None);
        assert_eq!(find("drover.v1.Files", "stat"), None);
    }
}
