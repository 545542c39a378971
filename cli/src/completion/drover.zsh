#compdef drover
# Completions for drover. It is asked at each Tab, so that it can offer the cluster's scopes, names and locations.
_drover() {
    local -a all
    all=(${(f)"$(${~words[1]} complete -- "${words[1,CURRENT]}" 2>/dev/null)"})
    (($#all)) || { _files; return; }
    compadd -S '' -- ${(M)all:#*[/:=]}
    compadd -- ${all:#*[/:=]}
    return 0
}
if [[ $funcstack[1] == _drover ]]; then
    _drover "$@"
else
    compdef _drover drover
fi
