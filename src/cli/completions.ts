/** Completion scripts. Each completes commands, their flags, and the options after `-o`; anything else is a path. */

import { optionsOfKind } from "../config/table.ts";
import type { Catalog, Command, Flag } from "./command.ts";
import { HELP_TOPICS } from "./help.ts";
import { mount } from "./mount.ts";
import { HELP_FLAG } from "./wording.ts";

/** `name=value` for each value of an option that has a list of them, and else the name with its `=`. */
function optionWords(forSet: boolean): string[] {
  const own = optionsOfKind("current").filter(({ fixed }) => !(forSet && fixed))
    .flatMap(({ name, value }) => (value.choices ?? [""]).map((choice) => `${name}=${choice}`));
  const kernel = optionsOfKind("kernel").map(({ name, value }) => value.bare ? name : `${name}=`);
  return forSet ? own : [...own, ...kernel];
}

function keyWords(): string[] {
  return [...optionsOfKind("current").filter(({ read }) => read).map(({ name }) => name), "pid", "version"];
}

/** The words that a usage line starts with, as in `add|remove POOL`. */
function actionWords({ usage }: Command): string[] {
  return /^[a-z]+(\|[a-z]+)+/.exec(usage)?.[0].split("|") ?? [];
}

function flagsOf(command: Command): Flag[] {
  return [...command.flags, HELP_FLAG];
}

function flagWords(command: Command): string {
  return flagsOf(command).flatMap(({ name, short }) => short ? [`-${short}`, `--${name}`] : [`--${name}`]).join(" ");
}

/**
 * Sets `offer` to the words that fit, from `command`, `previous`, `word` and `position`; empty means paths. bash and
 * zsh read it alike.
 */
function chooseOffer(commands: readonly Command[]): string {
  const names = commands.map(({ name }) => name);
  const choices = commands.flatMap((command) =>
    command.flags.flatMap(({ name, choices }) =>
      choices ? [`    ${command.name}:*:--${name}:*) offer='${choices.join(" ")}' ;;`] : []
    )
  );
  const actions = commands.filter((command) => actionWords(command).length > 0)
    .map((command) => `    ${command.name}:2:*) offer='${actionWords(command).join(" ")}' ;;`);
  return [
    '  case "$command:$position:$previous:$word" in',
    `    *:*:-o:* | *:*:--options:*) offer='${optionWords(false).join(" ")}' ;;`,
    ...choices,
    ...commands.map((command) => `    ${command.name}:*:*:-*) offer='${flagWords(command)}' ;;`),
    `    *:*:*:-*) offer='${flagWords(mount)}' ;;`,
    ...actions,
    "    get:2:* | set:2:* | *:1:*:*/*) ;;",
    `    get:3:*) offer='${keyWords().join(" ")}' ;;`,
    `    set:*) offer='${optionWords(true).join(" ")}' ;;`,
    `    help:2:*) offer='${[...names, ...HELP_TOPICS.keys()].join(" ")}' ;;`,
    `    *:1:*) offer='${names.join(" ")} help' ;;`,
    "  esac",
  ].join("\n");
}

function bash(commands: readonly Command[]): string {
  return `# bash completion for mergerfs
_mergerfs() {
  # bash splits words at "=" and ":", so they are taken from the line itself.
  local line=\${COMP_LINE:0:COMP_POINT} offer='' candidate
  local -a parts
  read -ra parts <<<"$line"
  [[ $line == *' ' ]] && parts+=('')
  local position=$((\${#parts[@]} - 1))
  local command=\${parts[1]} previous=\${parts[position - 1]} word=\${parts[position]}
${chooseOffer(commands)}
  local last=\${word##*,}
  local kept=\${word%"$last"}
  # Only what follows the last "=" or ":" is replaced.
  local unsplit=\${word%"\${word##*[=:]}"}
  local -A seen
  COMPREPLY=()
  for candidate in $offer; do
    [[ $last == *=* || $candidate != *=* ]] || candidate=\${candidate%%=*}=
    [[ $candidate == "$last"* && ! \${seen[$candidate]-} ]] || continue
    seen[$candidate]=1
    candidate=$kept$candidate
    COMPREPLY+=("\${candidate#"$unsplit"}")
  done
  [[ \${COMPREPLY[0]-} != *= ]] || compopt -o nospace 2>/dev/null || true
  return 0
}
complete -o default -F _mergerfs mergerfs
`;
}

function zsh(commands: readonly Command[]): string {
  return `#compdef mergerfs
_mergerfs() {
  local offer='' position=$((CURRENT - 1))
  local command=$words[2] previous=$words[CURRENT-1] word=$words[CURRENT]
${chooseOffer(commands)}
  local -a all=(\${=offer})
  if [[ $offer != *=* ]]; then
    compadd -a all || _files
    return
  fi
  compset -P '*,'
  if [[ $PREFIX == *=* ]]; then
    local name=\${PREFIX%%=*}
    compset -P 1 '*='
    compadd -- \${\${(M)all:#$name=?*}#*=} || _files
  else
    compadd -S = -- \${(u)\${(M)all:#*=*}%%=*}
    compadd -- \${all:#*=*}
  fi
}
_mergerfs "$@"
`;
}

function fishQuote(text: string): string {
  return `'${text.replaceAll("`", "").replace(/['\\]/g, "\\$&")}'`;
}

function fishFlag(condition: string, { name, short, value, choices, help }: Flag): string {
  const offered = short === "o" ? "(__fish_complete_list , __mergerfs_options)" : choices?.join(" ");
  const argument = offered ? ` -x -a ${fishQuote(offered)}` : value ? " -r" : "";
  return `complete -c mergerfs -n ${fishQuote(condition)}${short ? ` -s ${short}` : ""} -l ${name}${argument} ` +
    `-d ${fishQuote(help)}`;
}

function fish(commands: readonly Command[]): string {
  const names = commands.map(({ name }) => name).join(" ");
  const at = (name: string, test: string) =>
    fishQuote(`__fish_seen_subcommand_from ${name}; and test (count (commandline -opc)) ${test}`);
  return [
    "# fish completion for mergerfs",
    `function __mergerfs_options\n    printf '%s\\n' ${optionWords(false).join(" ")}\nend`,
    ...flagsOf(mount).map((flag) => fishFlag(`not __fish_seen_subcommand_from ${names}`, flag)),
    ...commands.flatMap((command) => [
      `complete -c mergerfs -n __fish_use_subcommand -a ${command.name} -d ${fishQuote(command.summary)}`,
      ...flagsOf(command).map((flag) => fishFlag(`__fish_seen_subcommand_from ${command.name}`, flag)),
      ...actionWords(command).map((word) => `complete -c mergerfs -n ${at(command.name, "-eq 2")} -f -a ${word}`),
    ]),
    `complete -c mergerfs -n ${at("get", "-eq 3")} -f -a '${keyWords().join(" ")}'`,
    `complete -c mergerfs -n ${at("set", "-ge 3")} -f -a '${optionWords(true).join(" ")}'`,
    "",
  ].join("\n");
}

/** The completion script for a shell. */
export function completions(shell: "bash" | "zsh" | "fish", { commands }: Catalog): string {
  return { bash, zsh, fish }[shell](commands);
}
