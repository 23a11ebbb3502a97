"""One recording in every format, written by another library than reads it if there is one."""

import base64
import binascii
import gzip
import shutil
import struct
import tempfile
import zlib
from datetime import datetime
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pydicom
import pyedflib
import scipy.io
import wfdb
from helpers import LEADS, write_challenge, write_cpsc

from ecgjax.simulate._heart import make_heart, make_rhythm, make_signal

EIGHT = [0, 1, *range(6, 12)]
EIGHT_LEADS = [LEADS[index] for index in EIGHT]
COUNT_MV = 0.00488  # of MUSE and Hefei


def ecg(seconds=10, fs=500, diagnosis="RBBB", seed=0):
    """Twelve simulated leads in mV, to the µV."""
    rng = np.random.default_rng(seed)
    heart = make_heart(diagnosis, rng)
    return make_signal(heart, make_rhythm(heart, seconds, rng), seconds, fs, rng).round(3)


def microvolts(signal):
    return np.rint(signal * 1000).astype(np.int16)


def write_wfdb(path, signal, leads=LEADS, fmt="16"):
    count = len(leads)
    wfdb.wrsamp(
        path.stem, 500, ["mV"] * count, list(leads), d_signal=microvolts(signal).astype(int),
        fmt=[fmt] * count, adc_gain=[1000] * count, baseline=[0] * count,
        write_dir=str(path.parent),
    )  # fmt: skip


def write_segments(path, signal):
    half = len(signal) // 2
    write_wfdb(path.with_stem("first"), signal[:half])
    write_wfdb(path.with_stem("second"), signal[half:], fmt="24")
    path.write_text(f"r/2 12 500 {len(signal)}\nfirst {half}\nsecond {len(signal) - half}\n")


def write_edf(path, signal, leads=LEADS, others=()):
    """`others` are (label, units, rate) of channels that come first."""
    top = 2**23 if path.suffix == ".bdf" else 2**15
    kind = pyedflib.FILETYPE_BDFPLUS if path.suffix == ".bdf" else pyedflib.FILETYPE_EDFPLUS
    channels = [*others, *((f"ECG {lead}", "uV", 500) for lead in leads)]
    limits = {
        "physical_min": -8000,
        "physical_max": 9000,
        "digital_min": -top,
        "digital_max": top - 1,
    }
    with pyedflib.EdfWriter(str(path), len(channels), kind) as file:
        file.setSignalHeaders(
            [
                {"label": n, "dimension": u, "sample_frequency": fs, **limits}
                for n, u, fs in channels
            ]
        )
        file.setPatientCode("p7")
        file.setSex(0)
        file.setBirthdate(datetime(1960, 6, 1))
        file.setStartdatetime(datetime(2021, 5, 1))
        waves = [np.sin(np.arange(len(signal) * fs // 500.0)) for _, _, fs in others]
        file.writeSamples([*waves, *np.ascontiguousarray(signal.T * 1000)])


def write_muse(path, signal):
    def waveform(kind, samples):
        text = f"<Waveform><WaveformType>{kind}</WaveformType><SampleBase>50</SampleBase>"
        text += "<SampleExponent>1</SampleExponent>"
        for index in EIGHT:
            data = np.rint(samples[:, index] / COUNT_MV).astype("<i2").tobytes()
            fields = {
                "LeadSampleCountTotal": len(samples),
                "LeadAmplitudeUnitsPerBit": 4.88,
                "LeadAmplitudeUnits": "MICROVOLTS",
                "LeadID": LEADS[index],
                "LeadDataCRC32": zlib.crc32(data),
                "WaveFormData": base64.encodebytes(data).decode(),
            }
            text += f"<LeadData>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</LeadData>"
        return f"{text}</Waveform>"

    path.write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<!DOCTYPE RestingECG SYSTEM "restecg.dtd">\n'
        "<RestingECG><PatientDemographics><PatientID>p7</PatientID><PatientAge>60</PatientAge>"
        "<AgeUnits>YEARS</AgeUnits><Gender>FEMALE</Gender><Name>Zoë</Name></PatientDemographics>"
        f"{waveform('Median', signal[:100])}{waveform('Rhythm', signal)}</RestingECG>",
        "latin-1",
    )


def dicom_item(**fields):
    item = pydicom.Dataset()
    item.update(fields)
    return item


def write_dicom(path, signal, syntax=pydicom.uid.ExplicitVRLittleEndian):
    """With a baseline and a correction factor, and after a median beat."""
    channels = [
        dicom_item(
            ChannelSourceSequence=[dicom_item(CodeValue=f"2:{number}", CodeMeaning="отведение")],
            ChannelSensitivity=2,
            ChannelSensitivityUnitsSequence=[dicom_item(CodeValue="uV")],
            ChannelSensitivityCorrectionFactor=0.5,
            ChannelBaseline=40,
        )
        for number in (1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8)
    ]
    kind = "<i2" if syntax.is_little_endian else ">i2"
    groups = [
        dicom_item(
            WaveformOriginality=origin,
            NumberOfWaveformChannels=12,
            NumberOfWaveformSamples=len(samples),
            SamplingFrequency=500,
            ChannelDefinitionSequence=channels,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="SS",
            WaveformData=(microvolts(samples) - 40).astype(kind).tobytes(),
        )
        for origin, samples in (("DERIVED", signal[:100]), ("ORIGINAL", signal))
    ]
    dataset = dicom_item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=pydicom.uid.TwelveLeadECGWaveformStorage,
        SOPInstanceUID="1.2.3",
        PatientID="p7",
        PatientSex="F",
        PatientBirthDate="19600601",
        StudyDate="20210501",
        WaveformSequence=groups,
    )
    dataset.file_meta = pydicom.dataset.FileMetaDataset(dicom_item(TransferSyntaxUID=syntax))
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)


def described(signal):
    return {"signal": signal, "fs": 500.0, "units": "mV", "leads": np.array(LEADS)}


def write_mat73(path, signal):
    variables = described(signal) | {"leads": np.array(LEADS, object)}
    hdf5storage.savemat(str(path), {"record": variables}, store_python_metadata=False)


def write_table(path, signal, delimiter=","):
    header = delimiter.join(["time (s)", *(f"{lead} (mV)" for lead in LEADS)])
    table = np.column_stack([np.arange(len(signal)) / 500, signal])
    np.savetxt(path, table, "%.3f", delimiter, header=header, comments="")


def write_hefei(path, signal):
    np.savetxt(
        path, np.rint(signal[:, EIGHT] / COUNT_MV), "%d", header=" ".join(EIGHT_LEADS), comments=""
    )


def write_watch(path, signal):
    head = (
        'Name,A\nDate of Birth,"Jun 1, 1960"\nRecorded Date,2021-05-01 12:00:00 +0200\n'
        'Device,"Watch6,2"\nSample Rate,500 hertz\n\n\nLead,Lead I\nUnit,µV\n'
    )
    np.savetxt(path, signal[:, 0] * 1000, "%.3f", header=head, comments="", encoding="utf-8")


def write_ishne(path, signal):
    header = bytearray(522)
    header[:8] = b"ISHNE1.0"
    struct.pack_into("<4I", header, 10, 0, len(signal), 522, 522)
    struct.pack_into("<20s8h", header, 108, b"p7", 2, 0, 1, 6, 1960, 1, 5, 2021)
    struct.pack_into("<13h", header, 156, 12, *range(5, 17))
    struct.pack_into("<12h", header, 206, *[1000] * 12)
    struct.pack_into("<h", header, 272, 500)
    path.write_bytes(header + microvolts(signal).tobytes())


def write_aecg(path, signal, in_turn=False):
    """`in_turn` gives each three leads a quarter of the time."""

    def group(leads, start, end):
        text = (
            '<component><sequenceSet><component><sequence><code code="TIME_ABSOLUTE"/><value>'
            f'<head value="202105011200{start / 500:06.3f}"/><increment value="2" unit="ms"/>'
            "</value></sequence></component>"
        )
        for i in leads:
            digits = " ".join(map(str, microvolts(signal[start:end, i]) - 40))
            text += (
                f'<component><sequence><code code="MDC_ECG_LEAD_{LEADS[i].upper()}"/><value>'
                '<origin value="0.04" unit="mV"/><scale value="1" unit="uV"/>'
                f"<digits>{digits}</digits></value></sequence></component>"
            )
        return f"{text}</sequenceSet></component>"

    span = len(signal) // 4
    groups = [(range(3 * i, 3 * i + 3), i * span, (i + 1) * span) for i in range(4)]
    groups = groups if in_turn else [(range(12), 0, len(signal))]
    path.write_text(
        '<AnnotatedECG xmlns="urn:hl7-org:v3"><effectiveTime><low value="20210501"/>'
        '</effectiveTime><trialSubject><id extension="p7"/><subjectDemographicPerson>'
        '<administrativeGenderCode code="F"/><birthTime value="19600601"/>'
        '</subjectDemographicPerson></trialSubject><component><series><code code="RHYTHM"/>'
        f"{''.join(group(*members) for members in groups)}</series></component></AnnotatedECG>"
    )


def write_philips(path, signal):
    data = base64.b64encode(microvolts(signal).T.tobytes()).decode()
    path.write_text(
        '<restingecgdata xmlns="http://www3.medical.philips.com"><dataacquisition>'
        "<signalcharacteristics><samplingrate>500</samplingrate></signalcharacteristics>"
        "</dataacquisition><patient><generalpatientdata><patientid>p7</patientid><age><years>60"
        "</years></age><sex>Female</sex></generalpatientdata></patient><waveforms>"
        f'<parsedwaveforms resolution="1" durationperchannel="{2 * len(signal)}" numberofleads="12"'
        f' leadlabels="{" ".join(LEADS)}">{data}</parsedwaveforms></waveforms></restingecgdata>',
        "utf-16",
    )


def write_scp(path, signal):
    """With two Huffman tables of its own, first differences, and a reference beat taken off."""

    def coded(counts):
        def word(
            value,
        ):  # table 1 has "0" for no change, and "1" to switch to table 2 for one value
            return f"10{value & 0xFFFF:016b}1" if value else "0"

        texts = ["".join(map(word, np.diff(lead, prepend=0).tolist())) for lead in counts.T]
        leads = [np.packbits(np.array(list(text), int)).tobytes() for text in texts]
        return struct.pack("<HHBB12H", 1000, 2000, 1, 0, *map(len, leads)) + b"".join(leads)

    counts = microvolts(signal).astype(int)
    beat = counts[100:200].copy()
    counts[300:380] -= beat[10:90]
    code = struct.Struct("<BBBhI").pack
    numbers = (1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8)
    sections = {
        1: b"\2\3\0p7\0" + b"\4\3\0\x3c\0\1" + b"\x08\1\0\2" + b"\xff\0\0",
        2: b"".join(
            [
                b"\2\0\2\0",
                code(1, 1, 1, 0, 0),
                code(1, 1, 0, 2, 1),
                b"\2\0",
                code(1, 17, 1, 0, 0),
                code(1, 1, 0, 1, 1),
            ]
        ),
        3: bytes([12, 5]) + b"".join(struct.pack("<IIB", 1, len(signal), n) for n in numbers),
        4: struct.pack("<HHHHIII", 200, 51, 1, 0, 301, 341, 380),
        5: coded(beat),
        6: coded(counts),
        8: bytes(8) + b"\1\1\x0d\0Sinus rhythm\0",
    }
    place, pointers, body = 23 + 10 * len(sections), b"", b""
    for number, content in sections.items():
        pointers += struct.pack("<HII", number, 16 + len(content), place + len(body))
        body += bytes(16) + content
    rest = struct.pack("<I4xI2x6s", place - 1 + len(body), 16 + len(pointers), b"SCPECG")
    rest += pointers + body
    path.write_bytes(struct.pack("<H", binascii.crc_hqx(rest, 0xFFFF)) + rest)


def write_hdf5(path, signal):
    with h5py.File(path, "w") as file:
        file.create_dataset("exam/ecg", data=signal.T).attrs.update(units="mV", leads=LEADS)
        file.attrs["sampling_rate"] = 500


def write_packed(path, signal):
    with tempfile.TemporaryDirectory() as scratch:
        if path.suffix == ".gz":
            write_table(inner := Path(scratch, "r.csv"), signal)
            path.write_bytes(gzip.compress(inner.read_bytes()))
        else:
            write_segments(Path(scratch, "r.hea"), signal)
            shutil.make_archive(str(path.with_suffix("")), "zip", scratch)


FLAGS = {"fs": 500, "units": "mV", "leads": ",".join(LEADS)}
# The file's name, how to write it, the flags that it needs, and its resolution in mV.
FORMATS = {
    "wfdb": ("r.hea", write_wfdb, {}, 0),
    "segments": ("r.hea", write_segments, {}, 0),
    "challenge": ("r.mat", lambda path, x: write_challenge(path.parent, "r", microvolts(x)), {}, 0),
    "cpsc": ("r.mat", lambda path, x: write_cpsc(path.parent, "r", x), {}, 0),
    "mat4": ("r.mat", lambda path, x: scipy.io.savemat(path, {"val": x.T}, format="4"), FLAGS, 0),
    "mat5": ("r.mat", lambda path, x: scipy.io.savemat(path, described(x)), {}, 0),
    "mat7": (
        "r.mat",
        lambda path, x: scipy.io.savemat(
            path, {"s": described(x.T) | {"leads": np.array(LEADS, object)}}, do_compression=True
        ),
        {},
        0,
    ),
    "mat73": ("r.mat", write_mat73, {}, 0),
    "npy": ("r.npy", lambda path, x: np.save(path, x.T[None]), FLAGS, 0),
    "npz": ("r.npz", lambda path, x: np.savez_compressed(path, **described(x)), {}, 0),
    "csv": ("r.csv", write_table, {}, 0),
    "tsv": ("r.tsv", lambda path, x: write_table(path, x, "\t"), {}, 0),
    "text": ("r.txt", np.savetxt, FLAGS, 0),
    "hefei": ("r.txt", write_hefei, {}, COUNT_MV / 2),
    "watch": ("r.csv", write_watch, {}, 0),
    "edf": ("r.edf", write_edf, {}, 17 / 2**16),
    "bdf": ("r.bdf", write_edf, {}, 17 / 2**24),
    "muse": ("r.xml", write_muse, {}, COUNT_MV / 2),
    "dicom": ("r.dcm", write_dicom, {}, 0),
    "ishne": ("r.ecg", write_ishne, {}, 0),
    "aecg": ("r.xml", write_aecg, {}, 0),
    "philips": ("r.xml", write_philips, {}, 0),
    "scp": ("r.scp", write_scp, {}, 0),
    "hdf5": ("r.h5", write_hdf5, {}, 0),
    "gzip": ("r.csv.gz", write_packed, {}, 0),
    "zip": ("r.zip", write_packed, {}, 0),
}


def written(folder, kind, signal):
    """The path, and the flags."""
    name, write, flags, _ = FORMATS[kind]
    folder.mkdir(parents=True, exist_ok=True)
    write(folder / name, signal)
    return folder / name, flags
