INVITE sip:+15550101@ims.test;user=phone SIP/2.0
Via: SIP/2.0/UDP 192.0.2.2:5060;branch=z9hG4bK7d1c52f09be3a6480c5f
Via: SIP/2.0/UDP 198.51.100.7:5060;rport=5060;branch=z9hG4bK3920571846
Route: <sip:scscf.ims.test;lr;orig>
Record-Route: <sip:pcscf.ims.test;lr>
Max-Forwards: 69
From: <sip:+15550100@ims.test>;tag=2718281828
To: <sip:+15550101@ims.test;user=phone>
Call-ID: 3141592653_58979323@198.51.100.7
CSeq: 1 INVITE
Contact: <sip:198.51.100.7:5060>;+sip.instance="<urn:gsma:imei:35000000-000001-0>";+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel";audio;+g.3gpp.mid-call
Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"
P-Asserted-Identity: <sip:+15550100@ims.test>
P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel
P-Access-Network-Info: 3GPP-E-UTRAN-FDD; utran-cell-id-3gpp=0010100070002a01
P-Charging-Vector: icid-value=5c1f0a7e93b24d68a0c3e5f7;orig-ioi=ims.test
P-Visited-Network-ID: ims.test
P-Early-Media: supported
Allow: INVITE, ACK, BYE, CANCEL, OPTIONS, PRACK, UPDATE, REFER, NOTIFY, MESSAGE, INFO
Accept: application/sdp, application/3gpp-ims+xml
Supported: 100rel, timer, precondition, replaces, histinfo
Session-Expires: 1800;refresher=uac
User-Agent: Handset/4.2 (VoLTE)
Content-Type: application/sdp
Content-Length: 617

v=0
o=- 2208988800 1 IN IP4 198.51.100.7
s=-
c=IN IP4 198.51.100.7
t=0 0
m=audio 49152 RTP/AVP 116 107 118 111 110
b=AS:49
b=RS:612
b=RR:1837
a=rtpmap:116 EVS/16000
a=fmtp:116 br=5.9-24.4;bw=nb-swb
a=rtpmap:107 AMR-WB/16000
a=fmtp:107 mode-change-capability=2;max-red=0
a=rtpmap:118 AMR/8000
a=fmtp:118 mode-change-capability=2;max-red=0
a=rtpmap:111 telephone-event/16000
a=fmtp:111 0-15
a=rtpmap:110 telephone-event/8000
a=fmtp:110 0-15
a=curr:qos local none
a=curr:qos remote none
a=des:qos mandatory local sendrecv
a=des:qos optional remote sendrecv
a=ptime:20
a=maxptime:240
a=sendrecv
