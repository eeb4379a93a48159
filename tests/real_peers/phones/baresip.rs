//! The softphone baresip, which plays a tone into its calls and records what it decodes.

use std::f64::consts::TAU;
use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::CORE;
use crate::rig::{PATIENCE, Process};

/// Samples a second, and in a frame of 20 ms.
const RATE: u32 = 8000;
const FRAME: usize = 160;
const WAV_HEADER: usize = 44;

pub struct Baresip {
    pub process: Process,
    /// In hertz. A multiple of 50 fits a frame.
    pub pitch: u32,
    console: u16,
    folder: TempDir,
}

impl Baresip {
    /// Returns once it is registered. It answers every call.
    pub fn register(user: &str, password: &str, port: u16, transport: &str, pitch: u32) -> Baresip {
        let (folder, console) = (TempDir::new().unwrap(), port + 2);
        let path = folder.path().display();
        let config = format!(
            "sip_listen 127.0.0.1:{port}
            net_interface 127.0.0.1
            cons_listen 127.0.0.1:{console}
            audio_source aufile,{path}/tone.wav
            audio_player aubridge,nowhere
            audio_alert aubridge,nowhere
            snd_path {path}
            module_path /usr/lib/baresip/modules
            module g711.so
            module aufile.so
            module aubridge.so
            module sndfile.so
            module cons.so
            module_tmp uuid.so
            module_tmp account.so
            module_app menu.so\n"
        );
        let account = format!(
            "<sip:{user}@ims.test>;auth_pass={password};\
             outbound=\"sip:{CORE};transport={transport}\";answermode=auto\n"
        );
        for (name, bytes) in
            [("config", config.into()), ("accounts", account.into()), ("tone.wav", tone(pitch))]
        {
            fs::write(folder.path().join(name), bytes).unwrap();
        }
        let mut process = Process::start(Command::new("baresip").arg("-f").arg(folder.path()));
        process.wait_for("200 OK");
        Baresip { process, pitch, console, folder }
    }

    pub fn command(&self, line: &str) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.send_to(format!("{line}\n").as_bytes(), ("127.0.0.1", self.console)).unwrap();
    }

    /// The frames that it has decoded which are loud, and nine tenths this pitch.
    pub fn frames_heard(&self, pitch: u32) -> usize {
        let mut files = fs::read_dir(&self.folder).unwrap().map(|file| file.unwrap().path());
        let recording = files.find(|path| path.to_string_lossy().ends_with("-dec.wav"));
        let wav = recording.map(|path| fs::read(path).unwrap()).unwrap_or_default();
        let (samples, _) = wav.get(WAV_HEADER..).unwrap_or_default().as_chunks();
        let samples = Vec::from_iter(samples.iter().map(|&it| f64::from(i16::from_le_bytes(it))));
        let is_tone = |frame: &&[f64]| {
            let along = |wave: fn(f64) -> f64| -> f64 {
                (0..).zip(*frame).map(|(at, sample)| sample * wave(phase(pitch, at))).sum()
            };
            let of_pitch = 2.0 * along(f64::sin).hypot(along(f64::cos)).powi(2) / FRAME as f64;
            let energy: f64 = frame.iter().map(|sample| sample * sample).sum();
            energy > 1e6 * FRAME as f64 && of_pitch > 0.9 * energy
        };
        samples.chunks_exact(FRAME).filter(is_tone).count()
    }

    /// It de-registers first.
    pub fn quit(mut self) {
        self.process.signal(Signal::SIGTERM);
        self.process.wait();
    }
}

fn phase(pitch: u32, sample: u32) -> f64 {
    TAU * f64::from(pitch) * f64::from(sample) / f64::from(RATE)
}

/// A WAV file that outlasts the test, since baresip hangs up at its end.
fn tone(pitch: u32) -> Vec<u8> {
    const PCM_MONO: u32 = 1 | 1 << 16;
    const TWO_BYTES_16_BITS: u32 = 2 | 16 << 16;
    let samples = RATE * PATIENCE.as_secs() as u32;
    let header = [
        *b"RIFF",
        (36 + 2 * samples).to_le_bytes(),
        *b"WAVE",
        *b"fmt ",
        16u32.to_le_bytes(),
        PCM_MONO.to_le_bytes(),
        RATE.to_le_bytes(),
        (2 * RATE).to_le_bytes(),
        TWO_BYTES_16_BITS.to_le_bytes(),
        *b"data",
        (2 * samples).to_le_bytes(),
    ];
    let sound =
        (0..samples).flat_map(|at| ((9000.0 * phase(pitch, at).sin()) as i16).to_le_bytes());
    header.into_iter().flatten().chain(sound).collect()
}
