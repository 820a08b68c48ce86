"""Random linear netlists, with every feature that both pmor and ngspice read."""

import numpy as np

PORTS = ["n1", "n2"]
_SUFFIXES = {"meg": 1e6, "K": 1e3, "": 1, "m": 1e-3, "u": 1e-6, "\N{MICRO SIGN}": 1e-6, "n": 1e-9, "P": 1e-12}
_COMMENTS = ["", "", "", " ; m=3", " $ m=3", " $m=3 $l=2", "// m=3", " // m=3", "\n* m=3"]
_TYPICAL = {"R": 1e3, "C": 1e-9, "L": 1e-3}


class Writer:
    def __init__(self, seed):
        self.rng, self.count, self.has_port = np.random.default_rng(seed), 0, False

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def maybe(self, *options):
        return self.pick("", "", *options)

    def number(self, typical, unit=""):
        value = typical * self.rng.uniform(0.3, 3)
        suffix = self.pick(*_SUFFIXES)
        return self.pick(f"{value:.4e}", f"{value / _SUFFIXES[suffix]:.4g}{suffix}{unit * bool(suffix)}")

    def value(self, typical, unit=""):
        plain = self.number(typical)
        forms = ["{%s*p}", "'%s * q'", "{%s*(2**p)^0.5}", "{%s*(3-p**2/4)}", "{%s*twice(p)/max(q,1)}", "{%s*log(2+q)}"]
        return self.pick(self.number(typical, unit), self.number(typical, unit), self.pick(*forms) % plain)

    def name(self, letter):
        self.count += 1
        return f"{self.pick(letter, letter.lower())}{self.count}"

    def passive(self, letter, a, b):
        value = self.value(_TYPICAL[letter], {"R": "Ohm", "C": "F", "L": "H"}[letter])
        by_model = {"R": ["film " + value, "680 film", "sheet l=40 w=2", "fixed"], "L": ["coil", "coil " + value]}
        by_model["C"] = ["plate l=30 w=20", "chip", "chip " + value]
        body = self.pick(value, value, f"{letter.lower()}={value}", self.pick(*by_model[letter]))
        drift = self.maybe(" tc1=0.004", " tc1=1m tc2=20u", *[" tc=0.002 -1e-5", " tce=0.2"] * (letter == "R"))
        more = self.maybe(" m=2", "\n+ scale=1.5", " temp=60", " dtemp=15", " noisy=0" if letter == "R" else " ic=0")
        more += self.maybe(" ac=2.2k") * (letter == "R")
        return f"{self.name(letter)} {a} {b} {body}{drift}{more}"

    def group(self, a, b, c):
        """Some cards between these nodes."""
        V, first, second, inner = self.name("V"), self.name("L"), self.name("L"), f"i{self.count}"
        wave = self.maybe(" DC 5", " 0 SIN(0 1 1k)", " dc 0 pulse(0, 1, 1n 1n 1n 1u 2u)", " dc=0 PWL(0 0 1m {p})")
        sensor = [f"{V} {a} {inner}{wave or ' 0'}", self.passive("R", inner, b)]
        coils = [f"{first} {a} {inner} {self.value(1e-3)}", self.passive("R", inner, 0)]
        coils += [f"{second} {b} j{inner} 2m", self.passive("R", f"j{inner}", c), f"K{inner} {first} {second} 0.4"]
        return self.pick(
            [self.passive("R", a, b)],
            [self.passive("C", a, b)],
            [self.passive("L", a, inner), self.passive("R", inner, b)],
            [*sensor, f"{self.name('F')} {c} 0 {V} 0.2{self.maybe(' m=2')}"],
            [f"{self.name('H')} h{inner} 0 {V} {self.value(100)}", self.passive("R", f"h{inner}", c), *sensor],
            [f"{self.name('G')} {a} 0 ({b}, {c}) {self.value(1e-4)}{self.maybe(' m=3')}"],
            [f"{self.name('E')} {inner} 0 {a} {b} {self.value(0.1)}", self.passive("R", inner, c)],
            coils,
            [f"{V} {a} 0 dc 0 ac 0 portnum 1 z0 750"] * (a in PORTS and not self.has_port),
            [f"{self.name('I')} {a} {b} 0"],
        )

    def cards(self, nodes, count):
        lines = [self.passive("R", node, self.pick("0", "gnd", "GND")) for node in nodes]
        for _ in range(count):
            group = self.group(*self.rng.choice(nodes, 3, replace=False))
            self.has_port |= any("portnum" in card for card in group)
            lines += group
        return [line + self.pick(*_COMMENTS) for line in lines]

    def files(self):
        """By name. The netlist itself is net.cir."""
        leaf = [".subckt leaf a b params: p=1.2 r=1k", "R1 a b {r*p}", f"C1 a bias {self.value(1e-9)}", ".ends leaf"]
        part = [".SUBCKT Part a b gnd" + self.pick(" q=0.8", "\n+ params: q = 0.8"), ".param local = {q * 2}"]
        part += [*self.cards(["a", "b", "mid"], 3), "X1 a mid leaf r={1k*local}" + self.maybe(" p={p*1.1}", " m=2")]
        library = [".lib slow", ".param p=9", ".endl", ".lib typical", f".param p={self.number(1)}"]
        library += [".lib corners.lib models", ".endl typical", ".lib models"]
        library += [
            ".model film r tc1=2m tnom=20",
            ".model fixed r(r=820 tc2={q*1e-5})",
            ".model sheet r rsh=50 narrow=0.1u short=0.5u",
            ".model plate c cj=2 cjsw=1u narrow=1u",
            ".model chip c(cap=2n, tc1=-1m)",
            ".model coil l ind=2m tc1=1m",
            ".endl",
        ]
        top = ["a random netlist", ".lib corners.lib typical", self.pick(".include", ".inc") + ' "parts.inc"']
        top += [".param q=1.3", ".func twice(x) {2*x}", ".global bias", "Rbias bias 0 3k"]
        top += [self.pick(".options", ".opti", ".opt") + " scale=1u" + self.maybe(" nopage reltol=1e-4", " tnom=22")]
        top += [self.maybe(".temp 85", ".option temp=-10"), self.maybe(".option rshunt=47k", ".option cshunt=100p")]
        top += self.cards([*PORTS, "n3", "n4"], 6)
        top += [f"Xa n1 n3 {self.pick(0, 'gnd')} part{self.maybe(' q=1.1', ' params: q={2*q}')}", "Xb n2 n4 leaf m=3"]
        texts = {"net.cir": top, "parts.inc": [*leaf, *part, ".ENDS"], "corners.lib": library}
        return {name: "\n".join(filter(None, lines)) + "\n" for name, lines in texts.items()}
