# Completions for drover. It is asked at each Tab, so that it can offer the cluster's scopes, names and locations.
function __drover_complete
    drover complete -- (commandline --current-process --cut-at-cursor | string collect) 2>/dev/null
end
complete --command drover --no-files --arguments '(__drover_complete)'
