# Completions for drover. It is asked at each Tab, so that it can offer the cluster's scopes, names and locations.
_drover() {
    local line=${COMP_LINE-${COMP_WORDS[*]:0:COMP_CWORD+1}} candidate
    line=${line:0:${COMP_POINT-${#line}}}
    COMPREPLY=()
    while IFS= read -r candidate; do
        COMPREPLY+=("$candidate")
    done < <("${COMP_WORDS[0]/#\~/$HOME}" complete --bash-breaks="${COMP_WORDBREAKS-}" -- "$line" 2>/dev/null)
    if [[ ${#COMPREPLY[@]} == 1 && ${COMPREPLY[0]} == *[/:=] ]]; then
        compopt -o nospace 2>/dev/null
    fi
    return 0
}
complete -F _drover -o bashdefault -o default drover
