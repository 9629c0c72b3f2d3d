# shellcheck shell=bash
# Completes commands and flags from the program's own help.
_dormouse() {
  local word=${COMP_WORDS[COMP_CWORD]} choices=''
  if [[ $COMP_CWORD == 1 ]]; then
    choices=$("$1" --help | sed -n '/^Subcommands:/,$s/^  \([a-z]\+\) .*/\1/p')
  elif [[ $word == -* ]]; then
    choices=$("$1" "${COMP_WORDS[1]}" --help | sed -n 's/^  \(-.,\)\?\(--[a-z-]*\).*/\2/p')
  fi
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}
complete -o default -F _dormouse dormouse
